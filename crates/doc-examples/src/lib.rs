//! Runs the examples in the README and docs as tests. The published crates cannot, because those
//! pages are not in their packages.

macro_rules! pages {
    ($($name:ident: $path:literal,)*) => {$(
        #[cfg(doctest)]
        #[doc = include_str!(concat!("../../../", $path))]
        mod $name {}
    )*};
}

pages! {
    readme: "README.md",
    migrating: "docs/migrating.md",
    servers: "docs/servers.md",
    disk: "docs/disk.md",
    tiered: "docs/tiered.md",
    packed: "docs/packed.md",
    fleet: "docs/fleet.md",
    engine_readme: "crates/eldest/README.md",
    disk_readme: "crates/eldest-disk/README.md",
}
