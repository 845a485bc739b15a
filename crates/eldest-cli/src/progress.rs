//! Progress bars. They draw on standard error, only if it is a terminal, and vanish when dropped.

use indicatif::{ProgressBar, ProgressStyle};

/// Follows the bytes of an input, whose length a pipe does not know.
pub fn reading(length: Option<u64>) -> ProgressBar {
    match length {
        Some(length) => styled(
            ProgressBar::new(length),
            "reading {wide_bar} {bytes}/{total_bytes}",
        ),
        None => styled(ProgressBar::no_length(), "reading {spinner} {bytes}"),
    }
}

/// Follows the requests of all runs together.
pub fn replaying(requests: u64) -> ProgressBar {
    styled(
        ProgressBar::new(requests),
        "replaying {msg} {wide_bar} {percent:>3}%, {eta} left",
    )
}

fn styled(bar: ProgressBar, template: &str) -> ProgressBar {
    bar.with_style(ProgressStyle::with_template(template).expect("the template is well formed"))
}
