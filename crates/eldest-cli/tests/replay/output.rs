//! The table, the JSON and the plot.

use std::fs;

use crate::{command, json, replay};

/// One hit at size 1, three at size 2, and four from size 3.
const TRACE: &str = "a\na\nb\na\nb\nc\na\n";

#[test]
fn the_table_has_a_row_for_each_size_in_the_order_given() {
    let finished = replay(&["--max-size", "10k,1"], TRACE);
    let rows: Vec<Vec<&str>> = finished
        .stdout
        .lines()
        .map(|line| line.split_whitespace().collect())
        .collect();
    assert_eq!(rows.len(), 3);
    assert_eq!(
        rows[0].join(" "),
        "max size requests hit ratio evictions requests/s"
    );
    assert_eq!(rows[1][..4], ["10,000", "7", "57.14%", "0"]);
    assert_eq!(rows[2][..4], ["1", "7", "14.29%", "5"]);
}

#[test]
fn off_a_terminal_standard_error_has_the_summary_and_no_progress() {
    assert_eq!(
        replay(&[], TRACE).stderr,
        "standard input: one key on each line\n7 requests for 3 keys; 1 thread, adaptive recency\n"
    );
}

#[test]
fn the_summary_counts_the_lines_that_were_skipped() {
    let log = "OK\n1.1 [0 lua] \"MGET\" \"a\" \"a\"\n1.2 [0 lua] \"DEL\" \"a\"\n";
    let stderr = replay(&[], log).stderr;
    assert!(
        stderr.starts_with("standard input: Redis MONITOR"),
        "{stderr}"
    );
    assert!(
        stderr.ends_with("\nskipped 1 line with other commands\n"),
        "{stderr}"
    );
}

#[test]
fn only_a_files_own_name_can_say_that_it_is_binary() {
    let parent = tempfile::tempdir().unwrap();
    let directory = parent.path().join("oracleGeneral");
    fs::create_dir(&directory).unwrap();
    for (name, code) in [("t.oracleGeneral.bin", 0), ("t.bin", 1)] {
        let path = directory.join(name);
        fs::write(&path, [0; 48]).unwrap();
        assert_eq!(replay(&[path.to_str().unwrap()], "").code, Some(code));
    }
}

#[test]
fn json_has_the_ratio_and_the_rate() {
    let object = &json(&["--max-size", "2", "--recency", "strict"], TRACE)[0];
    let number = |field: &str| object[field].as_f64().unwrap();
    assert!((number("hit_ratio") - 3.0 / 7.0).abs() < 1e-12);
    assert!((number("requests_per_second") * number("seconds") - 7.0).abs() < 1e-6);
    assert_eq!(object["recency"], "strict");
}

/// Returns the plot's title, and the position and tooltip of each point.
fn plot(trace_name: &str, sizes: &str) -> (String, Vec<(f64, f64, String)>) {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join(trace_name), TRACE).unwrap();
    let output = command(&[trace_name, "--max-size", sizes, "--plot", "out.svg"])
        .current_dir(&directory)
        .output()
        .unwrap();
    assert!(output.status.success(), "{output:?}");

    let svg = fs::read_to_string(directory.path().join("out.svg")).unwrap();
    let svg = roxmltree::Document::parse(&svg).unwrap();
    let title = |node: roxmltree::Node| node.first_element_child().unwrap().text().unwrap().into();
    let points = svg.descendants().filter(|node| node.has_tag_name("circle"));
    let points = points.map(|node| {
        let number = |name| node.attribute(name).unwrap().parse().unwrap();
        (number("cx"), number("cy"), title(node))
    });
    (title(svg.root_element()), points.collect())
}

#[test]
fn the_plot_rises_with_size() {
    let (_, points) = plot("t.txt", "100,1,2");
    let tips: Vec<&str> = points.iter().map(|(_, _, tip)| tip.as_str()).collect();
    assert_eq!(tips, ["1: 14.29%", "2: 42.86%", "100: 57.14%"]);
    assert!(
        points.is_sorted_by(|a, b| a.0 < b.0 && a.1 > b.1),
        "{points:?}"
    );
}

#[test]
fn any_sizes_land_inside_the_plot() {
    for sizes in [
        "5",
        "5,5",
        "1,15EiB",
        "18446744073709551614,18446744073709551615",
    ] {
        let (_, points) = plot("t.txt", sizes);
        assert_eq!(points.len(), sizes.split(',').count());
        for (x, y, _) in points {
            assert!(
                (0.0..720.0).contains(&x) && (0.0..440.0).contains(&y),
                "{sizes}"
            );
        }
    }
}

#[test]
#[cfg(unix)] // Windows allows no such name.
fn a_file_name_stays_text_in_the_plot() {
    let (title, _) = plot("<b>&\x1b.txt", "1");
    assert_eq!(title, r"Hit ratio of <b>&\u{1b}.txt");
}

#[test]
fn a_closed_output_pipe_is_no_failure() {
    let directory = tempfile::tempdir().unwrap();
    fs::write(directory.path().join("t.txt"), TRACE).unwrap();
    for format in [&[][..], &["--json"]] {
        let (reader, writer) = std::io::pipe().unwrap();
        drop(reader);
        let mut command = command(&[&["t.txt"], format].concat());
        let output = command
            .current_dir(&directory)
            .stdout(writer)
            .output()
            .unwrap();
        assert!(output.status.success(), "{output:?}");
    }
}
