//! Comparing the files in an image with the model.

use std::collections::BTreeSet;
use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use crate::error::{AtHost, Result};
use crate::format::{FileType, Format};
use crate::inspect::{Entry, Inspector};
use crate::text::{components, escape, path_bytes};
use crate::trial::shared::case::path::is_within;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::model::compare::{
    ContentDifference, compare_bytes, compare_kinds, compare_modes, compare_sizes,
};
use crate::trial::shared::model::symptom::{Discrepancy, Mismatch, Symptom};
use crate::trial::shared::model::{Model, ModelNode};
use crate::volume::Volume;

pub fn inspect(image: &Path, format: Option<Format>) -> Result<Inspector> {
    Inspector::as_known(Volume::open(Arc::new(File::open(image).at_host(image)?), format)?, format)
}

/// None if it cannot be opened. An inspector keeps its file open, so the file can go at once.
pub fn inspect_snapshot(
    image: &Snapshot,
    layout: Format,
    scratch: &Path,
) -> Result<Option<Inspector>> {
    let file = tempfile::NamedTempFile::new_in(scratch).at_host(scratch)?;
    image.save(file.path()).map(|()| inspect(file.path(), Some(layout)).ok())
}

pub fn inspect_both(
    images: &[Snapshot; 2],
    layout: Format,
    scratch: &Path,
) -> Result<[Option<Inspector>; 2]> {
    let [before, after] = images.each_ref().map(|image| inspect_snapshot(image, layout, scratch));
    Ok([before?, after?])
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

fn compare_entry(entry: &Entry, node: &ModelNode) -> Option<ContentDifference> {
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
                Some(ContentDifference::new(Mismatch::Bytes, "its content", error.to_string()))
            }
        }
    };
    let size = metadata.map_or(0, |metadata| metadata.len());
    let has_content = node.body.kind() != FileType::Directory;
    compare_kinds(node, metadata.map(|metadata| metadata.file_type()))
        .or_else(|| if has_content { compare_sizes(expected.len() as u64, size) } else { None })
        .or_else(|| if has_content { content() } else { None })
        .or_else(|| compare_modes(node, metadata.and_then(|metadata| metadata.mode())))
}

/// `named` has the paths of the call that is blamed. A change to any other file is the worst.
pub fn check_content(image: &Inspector, model: &Model, named: &[String]) -> Option<Discrepancy> {
    let mut differences: Vec<(String, ContentDifference)> = Vec::new();
    let mut unseen: BTreeSet<&str> = model.entries().map(|(path, _)| path).collect();
    for entry in image.list("/").into_iter().flatten() {
        let top = components(path_bytes(entry.path())).next().unwrap_or_default();
        if model.other_names.iter().any(|name| name == top) {
            continue;
        }
        let path = escape(path_bytes(entry.path())).into_owned();
        let difference = if let Some(node) = model.get(&path)
            && unseen.remove(path.as_str())
        {
            compare_entry(&entry, node)
        } else {
            Some(ContentDifference::new(Mismatch::Extra, "no entry", "an entry"))
        };
        differences.extend(difference.map(|difference| (path, difference)));
    }
    let missing = |path: &str| {
        (path.into(), ContentDifference::new(Mismatch::Missing, "an entry", "no entry"))
    };
    differences.extend(unseen.into_iter().map(missing));
    let is_other = |path: &str| {
        model.get(path).is_some()
            && !named.iter().any(|named| is_within(path, named) || model.is_same_node(path, named))
    };
    let worst = differences.iter().position(|(path, _)| is_other(path)).unwrap_or(0);
    let (path, difference) = differences.into_iter().nth(worst)?;
    let symptom = match difference.mismatch {
        _ if is_other(&path) => Symptom::OtherFileChanged,
        mismatch => Symptom::WrongImage(mismatch),
    };
    let [expected, actual] = [&difference.expected, &difference.actual]
        .map(|what| format!("in the image, {path} has {what}"));
    Some(ContentDifference { expected, actual, ..difference }.of_entry(&path, symptom))
}
