//! The parts of what a system has printed that a report shows.

use crate::text::escape;

pub const MOST_LINES: usize = 30;
const LONGEST_LINE: usize = 300;

/// The word after `SUMMARY: AddressSanitizer:` and its like.
pub fn sanitizer_verdict(output: &[u8]) -> Option<String> {
    let output = String::from_utf8_lossy(output);
    let (_, rest) = output.rsplit_once("SUMMARY: ")?.1.split_once("Sanitizer: ")?;
    Some(rest.chars().take_while(|c| c.is_ascii_alphanumeric() || *c == '-').take(40).collect())
}

/// The driver's own line on which a sanitizer or an assertion stopped it, such as
/// `in find sfs.c:12`.
pub fn crash_site(output: &[u8]) -> Option<String> {
    let output = String::from_utf8_lossy(output);
    let Some((_, report)) = output.rsplit_once("==ERROR: ") else {
        let assertion = output.lines().rev().find_map(|line| line.split_once(": Assertion "));
        return assertion.map(|(site, _)| site.into());
    };
    let mut frames = report.lines().filter(|line| line.trim_start().starts_with('#'));
    let is_own = |frame: &&str| {
        !["sanitizer", "interceptor", "libc.", "sysdeps"].iter().any(|word| frame.contains(word))
    };
    // The frame's number and its address come first, and differ from run to run.
    Some(frames.find(is_own)?.split_whitespace().skip(2).collect::<Vec<_>>().join(" "))
}

/// The end of a driver's output, escaped. A sanitizer's report ends in a memory dump, so of that
/// it is the start.
pub fn last_lines(output: &[u8]) -> Vec<String> {
    let has = |line: &[u8], word: &[u8]| line.windows(word.len()).any(|window| window == word);
    let mut lines: Vec<&[u8]> =
        output.split(|byte| *byte == b'\n').filter(|line| !line.trim_ascii().is_empty()).collect();
    if let Some(end) = lines.iter().rposition(|line| line.starts_with(b"SUMMARY: ")) {
        lines.truncate(end + 1);
    }
    let report = lines.iter().rposition(|line| has(line, b"==ERROR: "));
    let start = report.unwrap_or(lines.len().saturating_sub(MOST_LINES));
    let is_of_no_use = |line: &[u8]| {
        let words = ["libfuse", " __libc_start", " _start "];
        report.is_some() && words.iter().any(|word| has(line, word.as_bytes()))
    };
    let shown = lines[start..].iter().filter(|line| !is_of_no_use(line)).take(MOST_LINES);
    shown
        .map(|line| escape(&line[..line.len().min(LONGEST_LINE)]).replace(r"\x09", "    "))
        .collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_crash_site_is_the_same_at_any_address() {
        let report = |address: &str| {
            let text = format!(
                "==1==ERROR: AddressSanitizer: SEGV\n #0 {address} in __interceptor_strcpy\n \
                 #1 {address} in find sfs.c:12\nSUMMARY: AddressSanitizer: SEGV sfs.c:12\n"
            );
            (crash_site(text.as_bytes()), sanitizer_verdict(text.as_bytes()))
        };
        assert_eq!(report("0x1"), (Some("in find sfs.c:12".into()), Some("SEGV".into())));
        assert_eq!(report("0x1"), report("0x2"));
        assert_eq!(crash_site(b"Segmentation fault"), None);
        let assertion = b"log\nfs: fs.c:9: grow: Assertion `n > 0' failed.\n";
        assert_eq!(crash_site(assertion).unwrap(), "fs: fs.c:9: grow");
    }
}
