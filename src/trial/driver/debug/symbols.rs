//! What a driver's program file says: how it was built, and the lines of its addresses.

use std::path::Path;

use elf::ElfBytes;
use elf::endian::AnyEndian;

use crate::trial::shared::evidence::addr2line;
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
    let calls: Vec<u64> = offsets.iter().map(|offset| address(*offset).saturating_sub(1)).collect();
    addr2line::frames_at("addr2line", program, &calls)
}
