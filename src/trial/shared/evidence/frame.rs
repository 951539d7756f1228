//! One frame of a driver's stack, and which frames are the driver's own.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};

use crate::text::{escape, escape_name};

/// The C library, its headers, and the libraries of other languages.
const FOREIGN_FOLDERS: [&str; 4] = ["/usr/include/", "/usr/lib", "/lib", "/rustc/"];
const FOREIGN_PARTS: [&str; 4] = ["/.cargo/registry/", "-packages/", "/sysdeps/", "sanitizer"];
const LIBFUSE: &str = "libfuse";
const MOST_SOURCE_BYTES: u64 = 8 << 20;
const LONGEST_TEXT: usize = 160;
/// An endless recursion has thousands.
const MOST_FRAMES: usize = 8;

/// A function of the driver's, and the line at which it stands. It displays as `find at sfs.c:12`.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Frame {
    function: String,
    source: Option<(PathBuf, u32)>,
    text: Option<String>,
}

impl Frame {
    /// `place` is `FILE:LINE`. Anything else stands for a frame without a line.
    pub(in crate::trial) fn new(function: &str, place: &str) -> Self {
        let source = place.rsplit_once(':').and_then(|(file, line)| {
            Some((PathBuf::from(file), line.parse().ok().filter(|line| *line > 0)?))
        });
        Self { function: escape(function.as_bytes()).into(), source, text: None }
    }

    /// For a frame that is known only by the system's library in which it lies.
    pub(in crate::trial) fn in_library(library: &str) -> Self {
        Self::new(if library.contains(LIBFUSE) { LIBFUSE } else { "" }, "")
    }

    /// The function's name, escaped.
    pub fn function(&self) -> &str {
        &self.function
    }

    /// The source file. There is none unless the driver was built with `-g`.
    pub fn file(&self) -> Option<&Path> {
        self.source.as_ref().map(|(file, _)| file.as_path())
    }

    /// The line's number, from 1.
    pub fn line(&self) -> Option<u32> {
        self.source.as_ref().map(|(_, line)| *line)
    }

    /// The line as the file has it now, escaped and without its indentation.
    pub fn text(&self) -> Option<&str> {
        self.text.as_deref()
    }

    /// For a source file that was built in a copy of its folder.
    pub(in crate::trial) fn moved(mut self, copy: &Path, original: &Path) -> Self {
        if let Some((file, _)) = &mut self.source
            && let Ok(rest) = file.strip_prefix(copy)
        {
            *file = original.join(rest);
        }
        self
    }

    fn is_own(&self) -> bool {
        let is_start_up = self.function == "_start" || self.function.starts_with("__");
        match self.file() {
            // Debian's own libraries name their sources by relative paths.
            Some(file) => {
                !is_foreign(&file.to_string_lossy()) && (file.is_absolute() || file.exists())
            }
            None => {
                !is_start_up
                    && self.function != LIBFUSE
                    && !self.function.is_empty()
                    && !self.function.starts_with('?')
            }
        }
    }

    /// Courses hand out a pair of functions such as `disk_read` and `disk_write`, through which
    /// every access goes. The student's line is the one that calls them.
    fn is_disk_helper(&self) -> bool {
        let name = self.function.to_lowercase().replace('_', "");
        let noun = ["read", "write"]
            .iter()
            .find_map(|verb| name.strip_prefix(verb).or(name.strip_suffix(verb)));
        noun.is_some_and(|noun| ["disk", "block", "bio", "dev", "sector"].contains(&noun))
    }

    fn read_text(&mut self) {
        let Some((file, line)) = self.source.as_ref().filter(|(file, _)| file.is_file()) else {
            return;
        };
        let mut source = Vec::new();
        let _ = std::fs::File::open(file)
            .and_then(|file| file.take(MOST_SOURCE_BYTES).read_to_end(&mut source));
        let text = source.split(|byte| *byte == b'\n').nth(*line as usize - 1);
        self.text = text
            .map(<[u8]>::trim_ascii)
            .map(|text| escape(&text[..text.len().min(LONGEST_TEXT)]).replace(r"\x09", " "));
    }
}

/// Whether a source file, or a program or library, is the system's.
pub fn is_foreign(path: &str) -> bool {
    FOREIGN_FOLDERS.iter().any(|folder| path.starts_with(folder))
        || FOREIGN_PARTS.iter().any(|part| path.contains(part))
}

/// The driver's own frames among these, with their text. The innermost comes first.
pub fn own_frames(all: impl IntoIterator<Item = Frame>) -> Vec<Frame> {
    let mut own: Vec<Frame> = all.into_iter().collect();
    // Below libfuse's loop there is only `main`, which waits and is not at fault.
    let is_of_libfuse =
        |frame: &Frame| frame.function == LIBFUSE || frame.function.starts_with("fuse_main_real");
    own.truncate(own.iter().rposition(is_of_libfuse).unwrap_or(own.len()));
    own.retain(Frame::is_own);
    // Beside frames with a line, those without one are of a library that is linked in.
    if own.iter().any(|frame| frame.source.is_some()) {
        own.retain(|frame| frame.source.is_some());
    }
    own.dedup();
    own.truncate(MOST_FRAMES);
    own.iter_mut().for_each(Frame::read_text);
    own
}

pub fn without_disk_helper(frames: &[Frame]) -> &[Frame] {
    match frames {
        [first, rest @ ..] if first.is_disk_helper() && !rest.is_empty() => rest,
        _ => frames,
    }
}

fn with_text(frame: &Frame) -> String {
    frame.text().map_or(frame.to_string(), |text| format!("{frame}: {text}"))
}

/// A line for each frame, with its text.
pub fn stack_lines(frames: &[Frame]) -> Vec<String> {
    let lines = frames.iter().map(with_text);
    lines
        .enumerate()
        .map(|(at, line)| if at == 0 { line } else { format!("called by {line}") })
        .collect()
}

impl fmt::Display for Frame {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.function)?;
        let Some((file, line)) = &self.source else { return Ok(()) };
        write!(out, " at {}:{line}", escape_name(file.file_name().unwrap_or_default()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(frames: &[Frame]) -> Vec<String> {
        frames.iter().map(Frame::to_string).collect()
    }

    #[test]
    fn only_the_drivers_frames_are_kept_and_a_recursion_counts_once() {
        let all = [
            ("__strcpy_avx2", "../sysdeps/x86_64/strcpy.S:9"),
            ("strcpy", "/usr/include/bits/string_fortified.h:79"),
            ("find", "/home/s/sfs.c:12"),
            ("find", "/home/s/sfs.c:12"),
            ("printf", "./stdio-common/printf.c:33"),
            ("libfuse", ""),
            ("do_readdir", "/home/s/sfs.c:40"),
            ("libfuse", ""),
            ("main", "/home/s/sfs.c:90"),
            ("_start", ""),
        ];
        let own = own_frames(all.map(|(function, place)| Frame::new(function, place)));
        assert_eq!(shown(&own), ["find at sfs.c:12", "do_readdir at sfs.c:40"]);
        let without_lines = ["??", "find", "_start"].map(|function| Frame::new(function, "??:0"));
        assert_eq!(shown(&own_frames(without_lines)), ["find"]);
    }

    #[test]
    fn the_courses_disk_functions_are_passed_over_and_a_students_are_not() {
        let first = |name: &str| {
            let frames = [name, "caller"].map(|function| Frame::new(function, "a.c:1"));
            without_disk_helper(&frames)[0].function.clone()
        };
        for helper in ["disk_write", "bio_read", "readBlock"] {
            assert_eq!(first(helper), "caller");
        }
        for own in ["sfs_write", "write_inode", "write"] {
            assert_eq!(first(own), own);
        }
    }

    #[test]
    fn the_text_of_a_line_cannot_drive_a_terminal() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "first\r\n\tputs(\"\x1b[2J\");\r\n").unwrap();
        let text = |line: u32| {
            own_frames([Frame::new("f", &format!("{}:{line}", file.path().display()))])[0]
                .text
                .clone()
        };
        assert_eq!((text(2).unwrap().as_str(), text(9)), (r#"puts("\x1b[2J");"#, None));
    }
}
