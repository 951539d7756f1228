//! Recognises an image that git or an editor took for text and converted.
//!
//! Every byte after the first change has moved, so a repair would only scatter the content. The
//! user is told to get the original again.

use std::fs::File;
use std::sync::Arc;

use crate::check;
use crate::device::{CHUNK, Device, Extent};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::Format;
use crate::host::scratch_file;
use crate::volume::Volume;

/// Nobody keeps a larger file in git, and this bounds the cost of looking.
const LARGEST: u64 = 128 << 20;

const LINE_ENDS: &str = "its line ends have been converted, each LF to CR LF, as git does to a file that it takes for text";
const LINE_ENDS_WAY_OUT: &str = "mark it 'binary' in .gitattributes, and add the original again";

/// Whether the length is one that no driver would leave. A conversion nearly always does.
pub(super) fn has_odd_length(volume: &Volume) -> bool {
    let len = volume.store.len();
    let geometry = volume.geometry();
    len > geometry.span(&geometry.blocks).end().max(geometry.min_len)
        || !len.saturating_sub(geometry.origin).is_multiple_of(geometry.block_size.into())
}

/// Fails for an image that was converted. Returns a warning for one that may have been.
pub(crate) fn look_for_conversion(
    file: &Arc<File>,
    forced: Option<Format>,
) -> Result<Option<Error>> {
    let len = Device::len(&**file)?;
    if len > LARGEST {
        return Ok(None);
    }
    if is_reencoded(file)? && health(file.clone(), forced).is_broken_image() {
        fail!(
            Unsupported,
            "it has been re-encoded as UTF-8 text, as by an editor or a script that did not open it in binary mode; this cannot be repaired, so get the original again"
        );
    }
    let Some(line_ends) = count_line_ends(file, len)?.filter(|ends| ends.all > 0) else {
        return Ok(None);
    };
    let Ok(undone) = undo_line_ends(file, len) else { return Ok(None) };
    let now = health(file.clone(), forced);
    let before = health(Arc::new(undone), forced);
    let is_certain = before < now && before != Health::Unreadable
        || now.is_broken_image() && line_ends.amid_numbers > 1;
    if is_certain {
        fail!(Unsupported, "{LINE_ENDS}; this is not repaired: {LINE_ENDS_WAY_OUT}");
    }
    // With no other sign, a conversion is suspected only if it explains the length exactly.
    let explains_length = Volume::open(file.clone(), forced).is_ok_and(|volume| {
        let geometry = volume.geometry();
        let original = (len - line_ends.all).saturating_sub(geometry.origin);
        has_odd_length(&volume) && original.is_multiple_of(geometry.block_size.into())
    });
    let doubt =
        format!("its length suggests that {LINE_ENDS}, and then its files hold wrong bytes");
    Ok(explains_length.then(|| Error::new(ErrorKind::Damaged, doubt).and(LINE_ENDS_WAY_OUT)))
}

/// The better comes first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Health {
    Opens { errors: usize, findings: usize },
    Unreadable,
    NoImage,
}

impl Health {
    fn is_broken_image(self) -> bool {
        matches!(self, Self::Opens { errors: 1.., .. } | Self::Unreadable)
    }
}

fn health(file: Arc<File>, forced: Option<Format>) -> Health {
    match Volume::open(file, forced).and_then(|volume| check::survey_as_known(&volume)) {
        Ok(survey) => {
            Health::Opens { errors: survey.errors(), findings: survey.to_report().findings().len() }
        }
        Err(error) if error.kind() == ErrorKind::NotAnImage => Health::NoImage,
        Err(_) => Health::Unreadable,
    }
}

/// An image's tables have runs of 0xff, which UTF-8 cannot hold.
fn is_reencoded(file: &File) -> Result<bool> {
    let mut start = vec![0; 64 << 10];
    file.read_at(0, &mut start)?;
    let has_run = |letter: &str| {
        let run = letter.repeat(16);
        start.windows(run.len()).any(|bytes| bytes == run.as_bytes())
    };
    Ok(!start.contains(&0xff) && (has_run("\u{ff}") || has_run("\u{fffd}")))
}

struct LineEnds {
    all: u64,
    /// Those after a byte that no text has.
    amid_numbers: u64,
}

/// Counts the CR LF pairs. None if there is an LF without its CR, which a conversion never leaves.
fn count_line_ends(file: &File, len: u64) -> Result<Option<LineEnds>> {
    let mut ends = LineEnds { all: 0, amid_numbers: 0 };
    // Each piece is read with the two bytes before it.
    let mut buffer = vec![b' '; 2 + len.min(CHUNK as u64) as usize];
    for piece in (Extent { offset: 0, len }).chunks(CHUNK) {
        let bytes = &mut buffer[..2 + piece.len as usize];
        file.read_exactly(piece.offset, &mut bytes[2..])?;
        for three in bytes.windows(3).take(if bytes.contains(&b'\n') { usize::MAX } else { 0 }) {
            match *three {
                [before, b'\r', b'\n'] => {
                    ends.all += 1;
                    ends.amid_numbers += u64::from(before < b'\t');
                }
                [_, _, b'\n'] => return Ok(None),
                _ => {}
            }
        }
        bytes.copy_within(piece.len as usize.., 0);
    }
    Ok(Some(ends))
}

/// The file with LF for each CR LF. That is the original, unless it had such pairs of its own.
fn undo_line_ends(file: &File, len: u64) -> Result<File> {
    let undone = scratch_file()?;
    let mut written = 0;
    // Each piece is read with the byte after it.
    let mut buffer = vec![0; CHUNK + 1];
    for piece in (Extent { offset: 0, len }).chunks(CHUNK) {
        buffer.fill(0);
        file.read_at(piece.offset, &mut buffer)?;
        let pairs = buffer.windows(2).take(piece.len as usize);
        let kept: Vec<u8> = pairs.filter(|pair| *pair != b"\r\n").map(|pair| pair[0]).collect();
        undone.write_sparsely(written, &kept)?;
        written += kept.len() as u64;
    }
    undone.set_len(written.next_multiple_of(512))?;
    Ok(undone)
}
