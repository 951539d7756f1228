//! trykernel on `tests/kernel`. That tree builds trykernel's own program for the host, with warnings
//! denied, and links it with a filesystem in xv6's format. `QUIRKS` plants bugs in that.

mod bugs;
mod sound_kernels;
mod using_it;

use serde_json::Value;

use crate::trydriver::bench::Bench;

const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/kernel");
/// The tree's Makefile takes `$MKFS` from the environment. No clock may cut a run short.
const RUN: &str = "$TRYKERNEL --json --out report --time 600";

/// With a copy of the tree in `xv6`.
fn bench() -> Bench {
    let bench = Bench::empty();
    bench.sh.ok(&format!("cp -r '{SOURCES}' xv6"));
    bench
}

#[track_caller]
fn try_kernel(bench: &Bench, exit_code: i32, quirks: &str, options: &str) -> Value {
    bench.sh.ok("rm -rf report");
    bench.json(exit_code, quirks, &format!("{RUN} {options} xv6"))
}

fn texts(list: &Value) -> Vec<&str> {
    list.as_array().unwrap().iter().map(|text| text.as_str().unwrap()).collect()
}

fn titles(outcome: &Value) -> Vec<&str> {
    outcome["bugs"].as_array().unwrap().iter().map(|bug| bug["title"].as_str().unwrap()).collect()
}

#[track_caller]
fn assert_note(outcome: &Value, words: &str) {
    let notes = texts(&outcome["notes"]);
    assert!(notes.iter().any(|note| note.contains(words)), "no '{words}' in {notes:#?}");
}
