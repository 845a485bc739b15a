//! The metrics page, whose released names and format stay.

use tempfile::tempdir;

use crate::support::{Site, disk_args};

#[test]
fn the_page_has_every_released_series_once_beside_the_libraries_and_is_open_metrics() {
    let directory = tempdir().unwrap();
    let in_memory = [
        (r#"responses_total{outcome="hit"}"#, 1),
        (r#"responses_total{outcome="error"}"#, 0),
        ("waits_total", 1),
        ("memory_entries", 1),
        ("memory_evictions_total", 0),
        ("shared_loads_total", 0),
        ("hits_total", 1),
        ("loads_total", 1),
    ];
    let on_disk = [
        ("disk_entries", 1),
        ("disk_degraded", 0),
        ("disk_hits_total", 0),
        ("disk_errors_total", 0),
    ];
    for (args, own) in [(&[][..], &[][..]), (&disk_args(&directory), &on_disk)] {
        let site = Site::start(args);
        site.assert_miss("/", "page");
        site.assert_hit("/", "page");
        for (name, value) in in_memory.iter().chain(own) {
            assert_eq!(site.metric(name), *value, "{name}");
        }
        assert!(site.metric("memory_size_bytes") > 0 && site.metric("load_microseconds_total") > 0);
        assert!(own.is_empty() || site.metric("disk_size_bytes") > 0);

        let page = site.get("/_eldest/metrics").read().body;
        assert_eq!(page.matches("\neldest_shared_loads_total").count(), 1);
        assert!(page.contains("# TYPE eldest_hits counter\n"), "{page}");
        assert!(
            page.ends_with("\n# EOF\n") && !page.contains("\n\n"),
            "{page}"
        );
    }
}
