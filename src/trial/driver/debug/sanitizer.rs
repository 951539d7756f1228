//! The stack in a sanitizer's report. It stands in if the driver does not crash again under gdb.

use crate::trial::shared::evidence::frame::{Frame, is_foreign, own_frames};

/// `#1 0x55d in find sfs.c:12:5`, or with `(LIBRARY+0x1f)` after the address or the function.
fn frame(line: &str) -> Option<Frame> {
    let rest = line.trim_start().strip_prefix('#')?.splitn(3, ' ').nth(2)?.trim_start();
    if let Some((_, library)) = rest.rsplit_once('(').filter(|(_, library)| is_foreign(library)) {
        return Some(Frame::in_library(library));
    }
    let (function, place) = rest.strip_prefix("in ")?.split_once(' ')?;
    // clang adds the column.
    let with_line =
        place.rsplit_once(':').map(|(start, _)| start).filter(|start| start.contains(':'));
    Some(Frame::new(function, with_line.unwrap_or(place)))
}

pub fn stack(output: &[u8]) -> Vec<Frame> {
    let output = String::from_utf8_lossy(output);
    let report = output.rsplit_once("==ERROR: ").map_or("", |(_, report)| report);
    let is_frame = |line: &&str| line.trim_start().starts_with('#');
    own_frames(
        report.lines().skip_while(|line| !is_frame(line)).take_while(is_frame).filter_map(frame),
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_first_stack_of_a_report_counts() {
        let report = "==1==ERROR: AddressSanitizer: heap-use-after-free\nREAD of size 4\n\
            \x20 #0 0x7f in __interceptor_strcmp ../src/libsanitizer/a.inc:466\n  #1 0x55 in find /s/a.c:12:5\n\
            \x20 #2 0x55 in walk /s/a.c:30\n  #3 0x7f  (/lib/libfuse.so.2+0x1f)\n  #4 0x55 in main /s/a.c:90\n\n\
            freed by thread T1 here:\n  #0 0x55 in drop /s/a.c:50\n";
        let shown: Vec<String> = stack(report.as_bytes()).iter().map(Frame::to_string).collect();
        assert_eq!(shown, ["find at a.c:12", "walk at a.c:30"]);
    }
}
