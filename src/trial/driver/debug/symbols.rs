//! What a driver's program file says: how it was built, and the lines of its addresses.

use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use elf::ElfBytes;
use elf::endian::AnyEndian;

use crate::trial::shared::evidence::frame::Frame;

/// A larger program is taken to say nothing.
const MOST_BYTES: u64 = 256 << 20;

#[derive(Clone, Copy, Debug, Default)]
pub struct Build {
    pub has_lines: bool,
    pub is_optimised: bool,
    /// AddressSanitizer and valgrind cannot run together.
    pub has_sanitizer: bool,
}

fn read(program: &Path) -> Option<Vec<u8>> {
    program.metadata().ok().filter(|file| file.is_file() && file.len() <= MOST_BYTES)?;
    std::fs::read(program).ok()
}

impl Build {
    pub fn of(program: &Path) -> Self {
        let bytes = read(program).unwrap_or_default();
        let Ok(file) = ElfBytes::<AnyEndian>::minimal_parse(&bytes) else { return Self::default() };
        let section = |name: &str| file.section_header_by_name(name).ok().flatten();
        let strings = |name: &str| {
            let data = section(name).and_then(|header| file.section_data(&header).ok());
            data.map_or(&[][..], |(data, _)| data)
                .split(|byte| *byte == 0)
                .map(String::from_utf8_lossy)
        };
        // gcc records its options for each source file. A sanitizer brings in a file of its own.
        let mut options = strings(".debug_str").filter(|text| text.starts_with("GNU C")).peekable();
        let is_optimised =
            |text: &str| [" -O2", " -O3", " -Os"].iter().any(|one| text.contains(one));
        Self {
            has_lines: section(".debug_line").is_some(),
            is_optimised: options.peek().is_some() && options.all(|text| is_optimised(&text)),
            has_sanitizer: strings(".dynstr").any(|name| name == "__asan_init"),
        }
    }
}

/// For each return address, given as an offset in the file: the frame that made the call, after
/// those that were inlined into it. None if addr2line cannot be run.
pub fn frames_at(program: &Path, offsets: &[u64]) -> Option<Vec<Vec<Frame>>> {
    let bytes = read(program)?;
    let segments = ElfBytes::<AnyEndian>::minimal_parse(&bytes).ok()?.segments()?;
    let address = |offset: u64| {
        let loaded = segments.iter().filter(|segment| segment.p_type == elf::abi::PT_LOAD);
        let mut found = loaded.filter_map(|segment| {
            let within =
                offset.checked_sub(segment.p_offset).filter(|at| *at < segment.p_filesz)?;
            segment.p_vaddr.checked_add(within)
        });
        found.next().unwrap_or(offset)
    };
    let mut input = tempfile::tempfile().ok()?;
    for offset in offsets {
        writeln!(input, "{:#x}", address(*offset).saturating_sub(1)).ok()?;
    }
    input.rewind().ok()?;
    let mut command = Command::new("addr2line");
    command.args(["-a", "-f", "-i", "-C", "-e"]).arg(program).env_remove("DEBUGINFOD_URLS");
    let output = command.stdin(input).stderr(Stdio::null()).output().ok()?;
    let frames = parse(&String::from_utf8_lossy(&output.stdout));
    (frames.len() == offsets.len()).then_some(frames)
}

/// Each address is followed by pairs of lines: a function, and its place.
fn parse(text: &str) -> Vec<Vec<Frame>> {
    let of_address = |lines: &str| {
        let lines: Vec<&str> = lines.lines().skip(1).collect();
        let pairs = lines.as_chunks().0.iter();
        let frame = |[function, place]: &[&str; 2]| {
            let before =
                |text: &'_ str, word| text.split(word).next().unwrap_or_default().to_owned();
            Frame::new(&before(function, "("), &before(place, " (discriminator"))
        };
        pairs.map(frame).collect()
    };
    format!("\n{text}").split("\n0x").skip(1).map(of_address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_have_inlined_frames() {
        let text =
            "0x01\nput\n/s/a.c:3 (discriminator 2)\nmake(char*)\n/s/a.c:9\n0x02\nmain\n??:?\n";
        let shown = |frames: &Vec<Frame>| frames.iter().map(Frame::to_string).collect::<Vec<_>>();
        let all: Vec<_> = parse(text).iter().map(shown).collect();
        assert_eq!(all, [vec!["put at a.c:3", "make at a.c:9"], vec!["main"]]);
    }
}
