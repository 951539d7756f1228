//! The commands of a report, pasted into bash as they are printed.

use serde_json::Value;

use super::bench::Bench;
use super::report::list;

/// They have to leave nothing behind, and to print something else once the bug is gone.
pub fn shows_when_pasted(bench: &Bench, quirk: &str, bug: &Value) {
    // Only root can end the first, and the second does not show every time.
    if ["rmdir_calls_own_mount", "lookup_races"].contains(&quirk) {
        return;
    }
    // dd says how fast it was, which would make any two runs differ.
    let steady =
        |said: String| said.lines().filter(|line| !line.contains(" copied, ")).collect::<String>();
    let [wrong, right] = [quirk, ""].map(|quirks| steady(bench.paste(quirks, bug)));
    let lines = list(bug, "reproduction");
    assert_ne!(wrong, right, "{quirk}: {lines:#?}");
    for words in ["command not found", "not connected", "failed to unmount"] {
        assert!(!right.contains(words), "{quirk}: {lines:#?}\n{right}");
    }
}
