//! Draws hit ratio against size as a self-contained SVG image.

use super::driver::Outcome;
use crate::size::abbreviated;
use crate::text::{counted, grouped, printable};

const WIDTH: f64 = 720.0;
const HEIGHT: f64 = 440.0;
/// The edges of the plotting area.
const LEFT: f64 = 72.0;
const RIGHT: f64 = 696.0;
const TOP: f64 = 88.0;
const BOTTOM: f64 = 376.0;
/// Keeps the outer points and their labels inside the area.
const INSET: f64 = 28.0;
/// The width of the widest label, `100.0%`, with a gap.
const LABEL_WIDTH: f64 = 48.0;
/// As much of a trace's name as fits in the title.
const NAME_CHARS: usize = 44;

const INK: &str = "#1f2933";
const MUTED: &str = "#616e7c";
const GRID: &str = "#e4e7eb";
const CURVE: &str = "#1769aa";

/// `outcomes` is not empty. `sized` says whether the trace gave its entries sizes.
pub fn svg(name: &str, sized: bool, outcomes: &[Outcome]) -> String {
    let mut outcomes: Vec<&Outcome> = outcomes.iter().collect();
    outcomes.sort_by_key(|outcome| outcome.max_size);
    let axis = SizeAxis::spanning(&outcomes);

    let title = format!("Hit ratio of {}", escaped(name));
    let first = outcomes[0];
    let subtitle = format!(
        "{}, {}, {} recency",
        counted(first.requests, "request"),
        counted(first.threads as u64, "thread"),
        first.recency
    );
    let size_label = format!(
        "Cache size ({}{})",
        if sized {
            "sum of entry sizes"
        } else {
            "entries"
        },
        if axis.logarithmic { ", log scale" } else { "" }
    );
    let (centre, middle) = ((LEFT + RIGHT) / 2.0, (TOP + BOTTOM) / 2.0);
    let (grid, curve) = (grid(), curve(&outcomes, &axis));
    format!(
        r#"<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{HEIGHT}" viewBox="0 0 {WIDTH} {HEIGHT}" role="img" font-family="sans-serif" font-size="12" fill="{MUTED}">
<title>{title}</title>
<rect width="{WIDTH}" height="{HEIGHT}" fill="white"/>
<text x="{LEFT}" y="32" font-size="17" font-weight="bold" fill="{INK}">{title}</text>
<text x="{LEFT}" y="52">{subtitle}</text>
<text x="{centre}" y="{}" text-anchor="middle" fill="{INK}">{size_label}</text>
<text transform="translate(20 {middle}) rotate(-90)" text-anchor="middle" fill="{INK}">Hit ratio</text>
{grid}{curve}</svg>
"#,
        BOTTOM + 46.0
    )
}

/// Always 0 to 100%, so that plots compare and a small gain looks small.
fn grid() -> String {
    let mut svg = String::new();
    for percent in (0..=100).step_by(20) {
        let y = y_of(f64::from(percent) / 100.0);
        let stroke = if percent == 0 { MUTED } else { GRID };
        svg += &format!(
            r#"<path d="M{LEFT} {y:.1}H{RIGHT}" stroke="{stroke}"/>
<text x="{}" y="{:.1}" text-anchor="end">{percent}%</text>
"#,
            LEFT - 8.0,
            y + 4.0
        );
    }
    svg
}

fn curve(outcomes: &[&Outcome], axis: &SizeAxis) -> String {
    let mut points = Vec::new();
    let mut marks = String::new();
    let mut last_label = f64::NEG_INFINITY;
    for outcome in outcomes {
        let (x, y) = (axis.x_of(outcome.max_size), y_of(outcome.hit_ratio));
        let percent = outcome.hit_ratio * 100.0;
        points.push(format!("{x:.1},{y:.1}"));
        marks += &format!(
            r#"<circle cx="{x:.1}" cy="{y:.1}" r="4" fill="{CURVE}"><title>{}: {percent:.2}%</title></circle>
"#,
            grouped(outcome.max_size)
        );
        if x - last_label >= LABEL_WIDTH {
            last_label = x;
            marks += &format!(
                r#"<path d="M{x:.1} {BOTTOM}v5" stroke="{MUTED}"/>
<text x="{x:.1}" y="{}" text-anchor="middle">{}</text>
<text x="{x:.1}" y="{:.1}" text-anchor="middle" fill="{INK}" stroke="white" stroke-width="4" paint-order="stroke">{percent:.1}%</text>
"#,
                BOTTOM + 20.0,
                abbreviated(outcome.max_size),
                y - 12.0
            );
        }
    }
    format!(
        r#"<polyline points="{}" fill="none" stroke="{CURVE}" stroke-width="2"/>
{marks}"#,
        points.join(" ")
    )
}

fn y_of(ratio: f64) -> f64 {
    BOTTOM - ratio * (BOTTOM - TOP)
}

struct SizeAxis {
    smallest: u64,
    largest: u64,
    logarithmic: bool,
}

impl SizeAxis {
    /// `outcomes` is sorted by size.
    fn spanning(outcomes: &[&Outcome]) -> Self {
        let smallest = outcomes[0].max_size;
        let largest = outcomes[outcomes.len() - 1].max_size;
        Self {
            smallest,
            largest,
            // Past a factor of ten, a linear axis crowds the small sizes into its corner.
            logarithmic: largest > smallest.saturating_mul(10),
        }
    }

    fn x_of(&self, size: u64) -> f64 {
        let distance = |size: u64| {
            if self.logarithmic {
                (size as f64 / self.smallest as f64).ln()
            } else {
                (size - self.smallest) as f64
            }
        };
        let fraction = if self.largest == self.smallest {
            0.5
        } else {
            distance(size) / distance(self.largest)
        };
        LEFT + INSET + fraction * (RIGHT - LEFT - 2.0 * INSET)
    }
}

fn escaped(name: &str) -> String {
    let mut name = printable(name);
    if let Some((end, _)) = name.char_indices().nth(NAME_CHARS) {
        name.replace_range(end.., "…");
    }
    name.replace('&', "&amp;")
        .replace('<', "&lt;")
        .replace('>', "&gt;")
}
