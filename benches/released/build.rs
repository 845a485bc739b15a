//! Extracts the released engine from git's history, but only when asked to.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

const SOURCES: &str = "bf775ec:crates/eldest/src";

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-env-changed=ELDEST_RELEASED");
    let directory = PathBuf::from(env::var_os("OUT_DIR").ok_or("Cargo sets OUT_DIR")?);
    let root = directory.join("lib.rs");
    if env::var_os("ELDEST_RELEASED").is_none_or(|value| value != "1") {
        return Ok(fs::write(root, "")?);
    }
    extract(&directory)
        .map_err(|error| format!("ELDEST_RELEASED=1 needs {SOURCES} from git: {error}"))?;
    // `include!` takes no inner attributes.
    let source = fs::read_to_string(&root)?;
    let items = source.lines().filter(|line| !line.starts_with("#!["));
    Ok(fs::write(root, items.collect::<Vec<_>>().join("\n"))?)
}

fn extract(directory: &Path) -> Result<(), Box<dyn Error>> {
    let archive = directory.join("sources.tar");
    let mut git = Command::new("git");
    git.args(["-C", "../..", "archive", SOURCES, "--output"]);
    run(git.arg(&archive))?;
    let mut tar = Command::new("tar");
    run(tar.current_dir(directory).arg("-xf").arg(&archive))
}

fn run(command: &mut Command) -> Result<(), Box<dyn Error>> {
    if command.status()?.success() {
        Ok(())
    } else {
        Err(format!("{} failed", command.get_program().display()).into())
    }
}
