//! Holding an answer, or an image, against the model.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use super::perform::{Answer, Status};
use super::symptom::{Fault, Mismatch, Symptom};
use crate::error::{AtHost, Result};
use crate::format::{FileType, Format};
use crate::inspect::{Entry, Inspector};
use crate::text::{count, escape, path_bytes};
use crate::trial::cases::is_within;
use crate::trial::cases::step::Step;
use crate::trial::model::{Node, Tree};
use crate::volume::Volume;

/// So many bytes, or names, of a difference are shown.
const SHOWN: usize = 12;

pub fn inspect(image: &Path, format: Option<Format>) -> Result<Inspector> {
    Inspector::as_known(Volume::open(Arc::new(File::open(image).at_host(image)?), format)?, format)
}

/// A mismatch, with what was expected and what was found.
struct Difference(Mismatch, String, String);

fn sample(bytes: &[u8]) -> String {
    format!("\"{}\"", bytes[..bytes.len().min(SHOWN)].escape_ascii())
}

fn compare_sizes(expected: u64, actual: u64) -> Option<Difference> {
    let mismatch = if actual > expected { Mismatch::TooLong } else { Mismatch::TooShort };
    (expected != actual)
        .then(|| Difference(mismatch, count(expected, "byte"), count(actual, "byte")))
}

/// Both start at byte `start` of their file.
fn compare_bytes(expected: &[u8], actual: &[u8], start: u64) -> Option<Difference> {
    if expected == actual {
        return None;
    }
    compare_sizes(expected.len() as u64, actual.len() as u64).or_else(|| {
        let differing =
            || expected.iter().zip(actual).enumerate().filter(|(_, (one, other))| one != other);
        let (at, _) = differing().next()?;
        let mismatch = if differing().all(|(_, (byte, _))| *byte == 0) {
            Mismatch::OldBytes
        } else {
            Mismatch::Bytes
        };
        let from = format!("from byte {}", start + at as u64);
        let wrong = count(differing().count() as u64, "wrong byte");
        Some(Difference(
            mismatch,
            format!("{} {from}", sample(&expected[at..])),
            format!("{} {from}, and {wrong} in all", sample(&actual[at..])),
        ))
    })
}

fn compare_kinds(node: &Node, kind: Option<FileType>) -> Option<Difference> {
    let name = |kind: Option<FileType>| {
        format!("the type {}", kind.map_or("of a special file", FileType::name))
    };
    let expected = Some(node.body.kind());
    (kind != expected).then(|| Difference(Mismatch::Kind, name(expected), name(kind)))
}

fn compare_modes(node: &Node, mode: Option<u32>) -> Option<Difference> {
    let (expected, actual) = node.mode.zip(mode).filter(|(expected, actual)| expected != actual)?;
    Some(Difference(Mismatch::Mode, format!("mode {expected:o}"), format!("mode {actual:o}")))
}

fn compare_status(path: &str, status: &Status, tree: &Tree) -> Option<Difference> {
    let node = tree.get(path)?;
    let links = tree.links(path);
    let content = || match node.body.kind() {
        FileType::File => compare_sizes(tree.size(path), status.size),
        _ => compare_bytes(node.body.bytes(), &status.target, 0),
    };
    let wrong_links =
        || Difference(Mismatch::Links, count(links, "link"), count(status.links, "link"));
    compare_kinds(node, status.kind)
        .or_else(content)
        .or_else(|| compare_modes(node, Some(status.mode)))
        .or_else(|| (links > 1 && status.links != links).then(wrong_links))
}

fn compare_names(path: &str, names: &[Vec<u8>], tree: &Tree) -> Option<Difference> {
    let expected: Vec<&[u8]> = tree.names_in(path).map(str::as_bytes).collect();
    let mut actual: Vec<&[u8]> = names.iter().map(Vec::as_slice).collect();
    actual.sort_unstable();
    let first = expected.iter().zip(&actual).take_while(|(one, other)| one == other).count();
    let show = |names: &[&[u8]]| {
        let from = if names.len() > SHOWN { first.min(names.len() - 1) } else { 0 };
        let shown: Vec<_> = names[from..]
            .iter()
            .take(SHOWN)
            .map(|name| escape(&name[..name.len().min(300)]))
            .collect();
        let lead = match shown.len() {
            0 => "",
            len if len < names.len() => ", among them ",
            _ => ": ",
        };
        format!("{}{lead}{}", count(names.len() as u64, "name"), shown.join(", "))
    };
    (expected != actual).then(|| Difference(Mismatch::Names, show(&expected), show(&actual)))
}

pub fn check_answer(step: &Step, answer: &Answer, tree: &Tree) -> Option<Fault> {
    let path = step.path();
    let content = |path: &str| tree.get(path).map_or(&[][..], |node| node.body.bytes());
    let Difference(mismatch, expected, actual) = match (answer, step) {
        (Answer::Done, _) => None,
        (Answer::Status(status), _) => compare_status(path, status, tree),
        (Answer::Names(names), _) => compare_names(path, names, tree),
        (Answer::Bytes(bytes), Step::Read { range: Some(range), .. }) => {
            let clip = |offset: u64| offset.min(tree.size(path)) as usize;
            compare_bytes(&content(path)[clip(range.start)..clip(range.end)], bytes, range.start)
        }
        (Answer::Bytes(bytes), _) => compare_bytes(content(path), bytes, 0),
        (Answer::Stray(path, bytes), _) => compare_bytes(content(path), bytes, 0),
    }?;
    Some(Fault::new(Symptom::WrongAnswer(mismatch), expected, actual))
}

/// Compares what is written to it, so that a large file needs no copy.
struct Matcher<'a>(Option<&'a [u8]>);

impl std::io::Write for Matcher<'_> {
    fn write(&mut self, bytes: &[u8]) -> std::io::Result<usize> {
        self.0 = self.0.and_then(|rest| rest.strip_prefix(bytes));
        Ok(bytes.len())
    }

    fn flush(&mut self) -> std::io::Result<()> {
        Ok(())
    }
}

pub fn content_of(image: &Inspector, path: &str) -> Option<Vec<u8>> {
    let mut content = Vec::new();
    image.list(path).ok()?.next()?.write_content(&mut content).ok().map(|()| content)
}

fn compare_entry(entry: &Entry, node: &Node) -> Option<Difference> {
    let metadata = entry.metadata();
    let expected = node.body.bytes();
    let content = || {
        let mut matcher = Matcher(Some(expected));
        if entry.write_content(&mut matcher).is_ok() && matcher.0 == Some(&[]) {
            return None;
        }
        let mut actual = Vec::new();
        match entry.write_content(&mut actual) {
            Ok(()) => compare_bytes(expected, &actual, 0),
            Err(error) => {
                Some(Difference(Mismatch::Bytes, "its content".into(), error.to_string()))
            }
        }
    };
    let size = metadata.map_or(0, |metadata| metadata.len());
    let has_content = node.body.kind() != FileType::Directory;
    compare_kinds(node, metadata.map(|metadata| metadata.file_type()))
        .or_else(|| compare_sizes(expected.len() as u64, size).filter(|_| has_content))
        .or_else(|| if has_content { content() } else { None })
        .or_else(|| compare_modes(node, metadata.and_then(|metadata| metadata.mode())))
}

/// What the image holds against the model. `named` has the paths of the call that is blamed.
pub fn check_content(image: &Inspector, tree: &Tree, named: &[String]) -> Option<Fault> {
    let mut differences: Vec<(String, Difference)> = Vec::new();
    let mut unseen: BTreeSet<&str> = tree.entries().map(|(path, _)| path).collect();
    for entry in image.list("/").into_iter().flatten() {
        let path = escape(path_bytes(entry.path())).into_owned();
        let difference = match tree.get(&path).filter(|_| unseen.remove(path.as_str())) {
            Some(node) => compare_entry(&entry, node),
            None => Some(Difference(Mismatch::Extra, "no entry".into(), "an entry".into())),
        };
        differences.extend(difference.map(|difference| (path, difference)));
    }
    let missing = |path: &str| {
        (path.into(), Difference(Mismatch::Missing, "an entry".into(), "no entry".into()))
    };
    differences.extend(unseen.into_iter().map(missing));
    let is_bystander = |path: &str| {
        tree.get(path).is_some()
            && !named.iter().any(|named| is_within(path, named) || tree.is_same_node(path, named))
    };
    let worst = differences.iter().position(|(path, _)| is_bystander(path)).unwrap_or(0);
    let (path, Difference(mismatch, expected, actual)) = differences.get(worst)?;
    let mismatch = if is_bystander(path) { Mismatch::Bystander } else { *mismatch };
    let tell = |what: &str| format!("in the image, {path} has {what}");
    Some(Fault::new(Symptom::WrongImage(mismatch), tell(expected), tell(actual)))
}
