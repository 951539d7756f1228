//! Comparing what a driver answers, or what its image holds, with the model.

use super::reply::{Answer, Listed, Status};
use super::symptom::{Discrepancy, Mismatch, Symptom, WrongEntry};
use crate::format::FileType;
use crate::text::{count, escape};
use crate::trial::shared::case::everyday::{Everyday, GIVEN_MTIME};
use crate::trial::shared::case::operation::{GIVEN_ATIME, Operation};
use crate::trial::shared::case::path::child;
use crate::trial::shared::model::{Model, ModelNode, Time};

/// At most this many bytes, or names, of a difference are shown.
const SHOWN: usize = 12;

pub struct ContentDifference {
    pub mismatch: Mismatch,
    pub expected: String,
    pub actual: String,
    /// The first wrong byte of the content.
    pub byte: Option<u64>,
}

impl ContentDifference {
    pub fn new(mismatch: Mismatch, expected: impl Into<String>, actual: impl Into<String>) -> Self {
        Self { mismatch, expected: expected.into(), actual: actual.into(), byte: None }
    }

    pub fn of_entry(self, path: &str, symptom: Symptom) -> Discrepancy {
        let Self { mismatch, expected, actual, byte } = self;
        let wrong_entry = Some(WrongEntry { path: path.into(), mismatch, byte }.into());
        Discrepancy { wrong_entry, ..Discrepancy::new(symptom, expected, actual) }
    }
}

pub fn compare_sizes(expected: u64, actual: u64) -> Option<ContentDifference> {
    let mismatch = if actual > expected { Mismatch::TooLong } else { Mismatch::TooShort };
    (expected != actual)
        .then(|| ContentDifference::new(mismatch, count(expected, "byte"), count(actual, "byte")))
}

/// Both start at byte `start` of their file.
pub fn compare_bytes(expected: &[u8], actual: &[u8], start: u64) -> Option<ContentDifference> {
    if expected == actual {
        return None;
    }
    compare_sizes(expected.len() as u64, actual.len() as u64).or_else(|| {
        let differing =
            || expected.iter().zip(actual).enumerate().filter(|(_, (one, other))| one != other);
        let (at, _) = differing().next()?;
        let should_be_zeros = differing().all(|(_, (byte, _))| *byte == 0);
        let sample = |bytes: &[u8]| {
            let shown = &bytes[at..bytes.len().min(at + SHOWN)];
            format!("\"{}\" from byte {}", shown.escape_ascii(), start + at as u64)
        };
        let wrong = count(differing().count() as u64, "wrong byte");
        Some(ContentDifference {
            mismatch: if should_be_zeros { Mismatch::OldBytes } else { Mismatch::Bytes },
            expected: sample(expected),
            actual: format!("{}, and {wrong} in all", sample(actual)),
            byte: Some(start + at as u64),
        })
    })
}

pub fn compare_kinds(node: &ModelNode, kind: Option<FileType>) -> Option<ContentDifference> {
    let name = |kind: Option<FileType>| {
        format!("the type {}", kind.map_or("of a special file", FileType::name))
    };
    let expected = Some(node.body.kind());
    (kind != expected).then(|| ContentDifference::new(Mismatch::Kind, name(expected), name(kind)))
}

pub fn compare_modes(node: &ModelNode, mode: Option<u32>) -> Option<ContentDifference> {
    let (expected, actual) = node.mode.zip(mode).filter(|(expected, actual)| expected != actual)?;
    Some(ContentDifference::new(
        Mismatch::Mode,
        format!("mode {expected:o}"),
        format!("mode {actual:o}"),
    ))
}

fn compare_status(node: &ModelNode, status: &Status) -> Option<ContentDifference> {
    let size =
        || compare_sizes(node.huge_size.unwrap_or(node.body.bytes().len() as u64), status.size);
    // A fixed link count would spoil every case, so only a full stat asks for the count of one name.
    let links = || if node.links > 1 { compare_links(node, status) } else { None };
    compare_kinds(node, status.kind)
        .or_else(|| if node.body.kind() == FileType::File { size() } else { None })
        .or_else(|| compare_modes(node, Some(status.mode)))
        .or_else(links)
}

fn compare_links(node: &ModelNode, status: &Status) -> Option<ContentDifference> {
    let [expected, actual] = [node.links, status.links].map(|links| count(links, "link"));
    (status.links != node.links).then(|| ContentDifference::new(Mismatch::Links, expected, actual))
}

/// A field that the driver leaves at 0 is not wrong, only missing. The everyday commands name those.
fn compare_rest_of_status(node: &ModelNode, status: &Status) -> Option<ContentDifference> {
    // Some formats round a time to two seconds.
    let is_about = |time: i64| status.mtime.abs_diff(time) <= 2;
    let time = |mismatch, expected: String| {
        Some(ContentDifference::new(mismatch, expected, format!("st_mtime {}", status.mtime)))
    };
    let size = node.body.bytes().len() as u64;
    match node.time {
        Time::Given if is_about(GIVEN_ATIME) => {
            time(Mismatch::SwappedTime, format!("st_mtime {GIVEN_MTIME}"))
        }
        Time::Outdated if is_about(GIVEN_MTIME) => {
            time(Mismatch::OldTime, "the time of the write".into())
        }
        _ if node.body.kind() != FileType::File => None,
        _ if status.blocks > 0 && !suits_size(status.blocks, size) => {
            let expected =
                format!("st_blocks of about {}, in units of 512 bytes", size.div_ceil(512));
            Some(ContentDifference::new(Mismatch::Blocks, expected, status.blocks.to_string()))
        }
        _ if status.links > 0 => compare_links(node, status),
        _ => None,
    }
}

/// Whether `st_blocks` can be that of a file without holes. Only a wrong unit is this far off.
/// `shell` has the same rule.
fn suits_size(blocks: u64, size: u64) -> bool {
    (size / 1024..=size / 64 + 512).contains(&blocks)
}

fn compare_listed_kinds(path: &str, listed: &[Listed], model: &Model) -> Option<ContentDifference> {
    listed.iter().find_map(|Listed { name, kind }| {
        let node = model.get(&child(path, std::str::from_utf8(name).ok()?))?;
        let ContentDifference { mismatch, expected, actual, .. } = compare_kinds(node, (*kind)?)?;
        let tell = |what| format!("{} is listed with {what}", escape(name));
        Some(ContentDifference::new(mismatch, tell(expected), tell(actual)))
    })
}

fn compare_names(path: &str, names: &[Listed], model: &Model) -> Option<ContentDifference> {
    let expected: Vec<&[u8]> = model.names_in(path).map(str::as_bytes).collect();
    let mut actual: Vec<&[u8]> = names.iter().map(|one| &one.name[..]).collect();
    actual.sort_unstable();
    let first = expected.iter().zip(&actual).take_while(|(one, other)| one == other).count();
    let show = |names: &[&[u8]]| {
        let from = if names.len() > SHOWN { first.min(names.len() - 1) } else { 0 };
        let shown = names[from..].iter().take(SHOWN);
        let shown: Vec<_> = shown.map(|name| escape(&name[..name.len().min(300)])).collect();
        let lead = match shown.len() {
            0 => "",
            len if len < names.len() => ", among them ",
            _ => ": ",
        };
        format!("{}{lead}{}", count(names.len() as u64, "name"), shown.join(", "))
    };
    (expected != actual)
        .then(|| ContentDifference::new(Mismatch::Names, show(&expected), show(&actual)))
}

pub fn check_answer(operation: &Operation, answer: &Answer, model: &Model) -> Option<Discrepancy> {
    let path = operation.path();
    let difference = match (answer, operation) {
        (Answer::Done | Answer::Room(_), _) => None,
        (Answer::Status(status), Operation::FullStat(_)) => {
            let node = model.get(path)?;
            compare_status(node, status).or_else(|| compare_rest_of_status(node, status))
        }
        (Answer::Status(status), _) => compare_status(model.get(path)?, status),
        (Answer::Names(names), Operation::ListTypes(_)) => compare_listed_kinds(path, names, model),
        (Answer::Names(names), _) => compare_names(path, names, model),
        (Answer::Complaint(message), _) => {
            return Some(Discrepancy::new(Symptom::Complains, "success", message));
        }
        (_, Operation::Command { command, .. }) if *command != Everyday::Cat => None,
        (Answer::Bytes(bytes), Operation::Read { range: Some(range), .. }) => {
            compare_bytes(model.content_in(path, Some(range.clone())), bytes, range.start)
        }
        (Answer::Bytes(bytes), _) => compare_bytes(model.content(path), bytes, 0),
        (Answer::WrongBytes { at, sample }, _) => {
            let right = model.content_in(path, Some(*at..at + sample.len() as u64));
            let show = |bytes: &[u8]| format!("\"{}\" from byte {at}", bytes.escape_ascii());
            let difference = ContentDifference::new(Mismatch::Bytes, show(right), show(sample));
            Some(ContentDifference { byte: Some(*at), ..difference })
        }
        (Answer::InRace(query, answer), _) => return check_answer(query, answer, model),
    }?;
    let symptom = Symptom::WrongAnswer(difference.mismatch);
    Some(difference.of_entry(path, symptom))
}

/// Whether a file is part of the way from `old` to `new`. No handout says how much of a write or a
/// truncate has been done when it is refused. `replay-checks.sh` has the same rule.
pub fn is_partly_done(old: &[u8], new: &[u8], found: &[u8]) -> bool {
    let done = new.iter().zip(found).take_while(|(one, other)| one == other).count();
    let is_old = |(at, byte): (usize, &u8)| *byte == old.get(at).copied().unwrap_or(0);
    (old.len()..=old.len().max(new.len())).contains(&found.len())
        && found.iter().enumerate().skip(done).all(is_old)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bytes_where_zeros_belong_are_told_from_other_wrong_bytes() {
        let mismatch = |actual| compare_bytes(b"a\0\0", actual, 0).map(|found| found.mismatch);
        assert_eq!(mismatch(b"a\0\0"), None);
        assert_eq!(mismatch(b"abc"), Some(Mismatch::OldBytes));
        assert_eq!(mismatch(b"xbc"), Some(Mismatch::Bytes));
        assert_eq!(mismatch(b"a"), Some(Mismatch::TooShort));
    }

    #[test]
    fn a_block_count_is_wrong_only_in_another_unit() {
        assert!([23, 24, 32, 128].into_iter().all(|blocks| suits_size(blocks, 12_000)));
        assert!(!suits_size(3, 12_000) && !suits_size(12_000, 12_000));
    }

    #[test]
    fn a_refused_write_may_have_stored_its_start_but_nothing_else() {
        let allows = |found: &[u8]| is_partly_done(b"abc", b"aXYZW", found);
        assert!(allows(b"abc") && allows(b"aXc") && allows(b"aXYZ") && allows(b"abc\0"));
        assert!(!allows(b"ab") && !allows(b"abc?") && !allows(b"aXYZW\0"));
    }
}
