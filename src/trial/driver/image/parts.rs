//! Naming the bytes that a driver reads and writes, and finding those that a call has left wrong.

use std::ops::Range;

use crate::check::{ImagePart, PartKind};
use crate::finding::{Code, Finding, Severity};
use crate::format::Block;
use crate::inspect::Inspector;
use crate::text::count;
use crate::trial::shared::image::contents::check_content;
use crate::trial::shared::image::diagnosis::diagnose;
use crate::trial::shared::image::oracle::{ImageParts, WrongBytes};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::symptom::{Mismatch, WrongEntry};

pub struct Parts {
    pub before: Option<Inspector>,
    pub after: Inspector,
    /// The call's.
    pub path: String,
    /// The tree as it should be afterwards.
    pub model: Model,
}

impl Parts {
    fn part_at(&self, offset: u64) -> Option<ImagePart> {
        let after = self.after.locator().ok()?;
        match &self.before {
            Some(before) => after.locate_since(&before.locator().ok()?, offset).ok(),
            None => after.locate(offset).ok(),
        }
    }

    /// The whole field, if the byte lies in one.
    fn field_at(&self, offset: u64) -> Range<u64> {
        let field = self.part_at(offset).filter(|part| part.field().is_some());
        field.map_or(offset..offset + 1, |field| field.bytes)
    }

    fn has_changed(&self, bytes: &Range<u64>) -> bool {
        let read = |image: &Inspector| {
            image.volume.store.bytes(bytes.start, (bytes.end - bytes.start) as usize).ok()
        };
        self.before.as_ref().is_some_and(|before| read(before) != read(&self.after))
    }

    fn is_start_of_inode(part: &ImagePart) -> bool {
        let is_first = matches!(part.part, PartKind::Field(site) if site.base == site.offset());
        is_first && part.within.last().is_some_and(|inner| inner.starts_with("inode "))
    }

    fn size_field(&self, path: &str) -> Option<Range<u64>> {
        let stat = self.after.stat(path).ok()?;
        let fields = stat.structures().iter().flat_map(|structure| structure.fields());
        let mut parts = fields.filter_map(|field| self.part_at(field.offset()));
        parts.find(|part| part.field().is_some_and(|field| field.is_size)).map(|part| part.bytes)
    }

    fn content_byte(&self, path: &str, byte: u64) -> Option<u64> {
        let (node, geometry) =
            (self.after.node(path.as_bytes()).ok()?, self.after.volume.geometry());
        let wanted = (node, Some((byte / geometry.payload()) as u32));
        let mut blocks = self.after.survey[node].block_map.owned().flatten().map(Block);
        let block = blocks.find(|block| self.after.survey.owners(*block).contains(&wanted))?;
        Some(geometry.offset(block) + u64::from(geometry.content.start) + byte % geometry.payload())
    }

    /// Where the entry lies that differs from the model.
    fn of_wrong_entry(&self) -> Option<Range<u64>> {
        let named = [self.path.clone()];
        let WrongEntry { path, mismatch, byte } =
            *check_content(&self.after, &self.model, &named)?.wrong_entry?;
        let name_in = |image: &Inspector| {
            let stat = image.stat(&path).ok()?;
            let mut fields = stat.structures().first()?.fields().iter();
            Some(self.field_at(fields.find(|field| field.name() == "name")?.offset()))
        };
        match mismatch {
            Mismatch::TooLong | Mismatch::TooShort => self.size_field(&path),
            Mismatch::Extra => name_in(&self.after),
            Mismatch::Missing => name_in(self.before.as_ref()?),
            _ => self.content_byte(&path, byte?).map(|offset| offset..offset + 1),
        }
    }
}

/// A block that holds content is known by its owner, and any other structure by its own name.
fn structure_name(part: &ImagePart) -> String {
    match (part.part, &part.within[..]) {
        (PartKind::Unused, [_, block]) => block.clone(),
        (PartKind::Content(..), [_, block]) => {
            format!("{block} ({})", part.name)
        }
        (_, [_, .., inner]) => inner.clone(),
        (PartKind::Field(site), [region]) if !site.field.name.is_empty() => format!("the {region}"),
        _ => part.title(),
    }
}

/// The block that holds it, or else its region.
fn outer_name(part: &ImagePart) -> String {
    match &part.within[..] {
        [] => "the end of the image".into(),
        [_, block, ..] if block.starts_with("block ") => block.clone(),
        [region, ..] => format!("the {region}"),
    }
}

/// One name for two that are the same or differ only in a number, such as `entries 0-7 of /d`.
fn joined([from, to]: [String; 2]) -> Option<String> {
    let [mut words, others]: [Vec<String>; 2] =
        [from, to].map(|name| name.split(' ').map(Into::into).collect());
    let differing: Vec<usize> =
        (0..words.len()).filter(|at| others.get(*at) != words.get(*at)).collect();
    match differing[..] {
        _ if words.len() != others.len() => return None,
        [] => {}
        [at] if at > 0 && words[at].parse::<u64>().is_ok() => {
            words[at - 1] = count(0u64, &words[at - 1]).replace("0 ", "");
            words[at] = format!("{}-{}", words[at], others[at]);
        }
        _ => return None,
    }
    Some(words.join(" "))
}

impl ImageParts for Parts {
    fn name(&self, bytes: Range<u64>) -> Option<String> {
        let locator = self.after.locator().ok()?;
        if let Some(stray) = locator.stray_block(bytes.start).or_else(|| locator.stray_link(&bytes))
        {
            return Some(stray);
        } else if bytes.start > u64::from(u32::MAX) << 16 {
            return None;
        }
        let (first, last) = (self.part_at(bytes.start)?, self.part_at(bytes.end - 1)?);
        let [outer, inner] = [outer_name, structure_name].map(|name| [&first, &last].map(name));
        Some(match first.part {
            PartKind::Field(_) | PartKind::Marks if first.bytes == last.bytes => first.title(),
            PartKind::Content(..) if first.within == last.within => structure_name(&first),
            _ => joined(inner).or(joined(outer.clone())).unwrap_or(outer.join(" through ")),
        })
    }

    /// Of all that is wrong, what the call has changed says most. If it has changed none of that, it
    /// has left out a write.
    fn wrong_bytes(&self, overlooked: &[Code]) -> Option<WrongBytes> {
        let diagnosis = diagnose(self.before.as_ref(), Some(&self.after), &self.path, &self.model);
        let locator = self.after.locator().ok()?;
        let changed = diagnosis.changes.iter().filter(|change| change.is_of_bytes());
        let changed = changed.map(|change| change.first_difference);
        let strays = changed.filter(|offset| locator.stray_block(*offset).is_some());
        let old = self.before.as_ref().map(Inspector::report).unwrap_or_default();
        let is_new_error = |finding: &&Finding| {
            finding.severity() == Severity::Error
                && !overlooked.contains(&finding.flaw.code)
                && !old.findings().contains(finding)
        };
        let causes = diagnosis.report.causes().iter();
        let causes = causes.filter(|cause| cause.findings().iter().any(|one| is_new_error(&one)));
        let errors = diagnosis.report.findings().iter().filter(is_new_error);
        let offsets =
            strays.chain(causes.map(|cause| cause.offset())).chain(errors.map(Finding::offset));
        let mut wrong: Vec<Range<u64>> = offsets.map(|offset| self.field_at(offset)).collect();
        // fsck sees the image alone, and may blame a size that is what the call asked for.
        let node = self.after.node(self.path.as_bytes()).ok();
        if node
            .is_some_and(|node| self.after.survey[node].record.size == self.model.size(&self.path))
        {
            let size = self.size_field(&self.path);
            wrong.retain(|bytes| Some(bytes) != size.as_ref());
        }
        wrong.extend(self.of_wrong_entry());
        let bytes = wrong.iter().find(|bytes| self.has_changed(bytes)).or(wrong.first())?.clone();
        let name = match self.part_at(bytes.start)? {
            ImagePart { part: PartKind::Content(node, first), bytes: content, within, .. } => {
                let (byte, path) =
                    (first + bytes.start - content.start, self.after.survey.label(node));
                format!("byte {byte} of {path} (in {})", within.last()?)
            }
            // A finding about a whole inode has the offset of its first field.
            part if Self::is_start_of_inode(&part) => structure_name(&part),
            _ => self.name(bytes.clone())?,
        };
        Some(WrongBytes { has_changed: self.has_changed(&bytes), bytes, name })
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::trial::shared::case::fixture::Fixture;
    use crate::trial::shared::image::contents::inspect;

    /// An SFS image with a file of 9 bytes, and the same after these writes.
    fn parts(writes: &[(u64, &[u8])], fixture: Fixture) -> Parts {
        let scratch = tempfile::tempdir().unwrap();
        let [before, after] = ["before", "after"].map(|name| scratch.path().join(name));
        let content = Model::of(&Fixture::default().file("/f", 9)).content("/f").to_vec();
        crate::Image::create(&before, "sfs".parse().unwrap())
            .unwrap()
            .write("/f", content)
            .unwrap();
        std::fs::copy(&before, &after).unwrap();
        let file = std::fs::OpenOptions::new().write(true).open(&after).unwrap();
        writes.iter().for_each(|(offset, bytes)| file.write_all_at(bytes, *offset).unwrap());
        let [before, after] = [before, after].map(|path| inspect(&path, None).unwrap());
        Parts { before: Some(before), after, path: "/f".into(), model: Model::of(&fixture) }
    }

    #[test]
    fn bytes_are_named_by_the_smallest_thing_that_holds_them() {
        let parts = parts(&[], Fixture::default());
        let name = |offset: u64, len: u64| parts.name(offset..offset + len).unwrap();
        assert_eq!(name(0x4c, 4), "size and flags in entry 0 of /");
        assert_eq!(name(0x10, 64), "entry 0 of /");
        assert_eq!(name(0x10, 128), "entries 0-1 of /");
        assert_eq!(name(0, 64), "the header through the root directory");
        assert_eq!(name(0x9010, 4096), "blocks 0-7");
        assert!(
            name(0x1010 + 2 * 65534, 2).starts_with("block table entry 65534 (SFS_BLOCKIDX_END)")
        );
        assert_eq!(name(0x9010, 512), "block 0 (content of /f)");
        assert_eq!(name(0x9010 + 65534 * 512, 1), "block 65534 (SFS_BLOCKIDX_END)");
    }

    #[test]
    fn what_is_wrong_is_found_whether_or_not_it_was_written() {
        let wrong = |writes: &[(u64, &[u8])], len| {
            parts(writes, Fixture::default().file("/f", len)).wrong_bytes(&[]).map(|one| one.name)
        };
        assert_eq!(wrong(&[], 9), None);
        assert_eq!(wrong(&[(0x9013, b"x")], 9).unwrap(), "byte 3 of /f (in block 0)");
        assert_eq!(wrong(&[], 5).unwrap(), "size and flags in entry 0 of /");
        // The size is what a truncate to 0 asks for, and the block has not been freed.
        assert!(!wrong(&[(0x4c, &[0])], 0).unwrap().contains("size"));
    }
}
