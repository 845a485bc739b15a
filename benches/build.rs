//! Turns `ELDEST_RELEASED=1` into a cfg. As a feature it would make `--all-features` need git.

fn main() {
    println!("cargo::rerun-if-env-changed=ELDEST_RELEASED");
    println!("cargo::rustc-check-cfg=cfg(eldest_released, eldest_bench)");
    if std::env::var_os("ELDEST_RELEASED").is_some_and(|value| value == "1") {
        println!("cargo::rustc-cfg=eldest_released");
    }
}
