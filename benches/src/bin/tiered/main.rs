//! `TieredCache` beside foyer's hybrid cache, as Markdown tables.
//!
//! Files go in the temporary directory (`TMPDIR`), and need about 5 GB.

mod compare;
mod process;
mod sample;
mod scale;
mod subjects;
mod traces;

use std::process::ExitCode;

use subjects::Result;

const USAGE: &str = "usage: tiered [MODE]

With no mode, compares the packed store with foyer.
  --files            the same for the store that has two files to an entry
  --scale [ENTRIES]  fills, churns, reopens and clears a large packed store [10000000]
  --traces FILE...   hit ratios and bytes written, on lines of a key and a size (.xz needs xz)
  --smoke            runs each case once, tiny";

fn main() -> ExitCode {
    let args: Vec<_> = std::env::args().skip(1).collect();
    let outcome = run(&args.iter().map(String::as_str).collect::<Vec<_>>());
    if let Err(error) = &outcome {
        eprintln!("error: {error}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}

fn run(args: &[&str]) -> Result<()> {
    match args {
        [] => {
            compare::run(&compare::FULL, compare::PACKED).and_then(|()| compare::memory(1_000_000))
        }
        ["--files"] => compare::run(&compare::FULL[..3], compare::FILES),
        ["--scale"] => scale::run(10_000_000),
        ["--scale", entries] => scale::run(entries.parse()?),
        ["--traces", files @ ..] if !files.is_empty() => traces::run(files),
        ["--smoke"] => compare::run(&compare::SMOKE, compare::PACKED)
            .and_then(|()| compare::memory(20))
            .and_then(|()| scale::run(5000)),
        ["--help"] => {
            println!("{USAGE}");
            Ok(())
        }
        ["--child", rest @ ..] => sample::run_child(rest),
        _ => Err(USAGE.into()),
    }
}
