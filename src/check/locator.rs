//! Tells which structure, field and file any byte of an image belongs to.
//!
//! It finds the region that holds the offset, then the block or inode in it, and then the field,
//! from the same field descriptions that the codecs read with. Causes, `--explain`, `--dump` and
//! `--fields` all get their names for fields from here.

use std::ops::Range;

use super::survey::{NodeIx, Survey};
use crate::error::Result;
use crate::format::{
    Address, Bitmap, Block, DiskField, DiskRegion, DiskStructure, Holds, Link, Shown, Site, Slots,
};
use crate::volume::Volume;

#[derive(Clone, Copy, Debug)]
pub(crate) enum PartKind {
    /// A field without a name is all of its structure, as a table's entry is.
    Field(Site),
    /// One byte of a bitmap or a byte map.
    Marks,
    /// Content of a node, from this byte of it on.
    Content(NodeIx, u64),
    /// Bytes with no meaning: padding, slack, or a block that nothing owns.
    Unused,
}

/// The smallest named piece of an image around some byte.
#[derive(Clone, Debug)]
pub(crate) struct ImagePart {
    pub bytes: Range<u64>,
    pub part: PartKind,
    /// The names of the structures that hold it, the outermost first.
    pub within: Vec<String>,
    pub name: String,
    /// What it means, and whose it is.
    pub remarks: Vec<String>,
    /// It is part of a slot, an inode or a table entry that is not in use.
    pub is_vacant: bool,
    /// That slot or entry holds just what marks it as unused.
    pub is_unused: bool,
    /// It is one of an array of fields, and not the first.
    pub is_repeat: bool,
    /// It lies in a slot, whose name says which directory that is in.
    pub is_in_slot: bool,
}

impl ImagePart {
    fn new(bytes: Range<u64>, part: PartKind, name: impl Into<String>) -> Self {
        Self {
            bytes,
            part,
            within: Vec::new(),
            name: name.into(),
            remarks: Vec::new(),
            is_vacant: false,
            is_unused: false,
            is_repeat: false,
            is_in_slot: false,
        }
    }

    fn in_field(field: DiskField, base: u64, offset: u64) -> Self {
        let index = (offset - field.at(base)) as usize / field.len;
        let site = Site { field: field.nth(index), base };
        let number = if field.repeats > 1 { format!(" {index}") } else { String::new() };
        Self {
            is_repeat: index > 0,
            ..Self::new(site.bytes(), PartKind::Field(site), format!("{}{number}", field.name))
        }
    }

    /// Padding runs up to the next field, and after the last one to `end`.
    fn in_structure(structure: &DiskStructure, bytes: Range<u64>, offset: u64) -> Self {
        let base = bytes.start;
        let span =
            |field: &DiskField| field.at(base)..field.at(base) + (field.len * field.repeats) as u64;
        if let Some(field) = structure.fields.iter().find(|field| span(field).contains(&offset)) {
            return Self::in_field(*field, base, offset);
        }
        let spans = || structure.fields.iter().map(span);
        let start = spans().map(|span| span.end).filter(|end| *end <= offset).max().unwrap_or(base);
        let end = spans()
            .map(|span| span.start)
            .filter(|start| *start > offset)
            .min()
            .unwrap_or(bytes.end);
        Self::new(start..end, PartKind::Unused, "padding")
    }

    fn inside(mut self, outer: impl Into<String>) -> Self {
        self.within.insert(0, outer.into());
        self
    }

    fn remark(mut self, remark: impl Into<String>) -> Self {
        self.remarks.push(remark.into());
        self
    }

    /// How to read its bytes as one value, if they are one.
    pub fn field(&self) -> Option<DiskField> {
        match self.part {
            PartKind::Field(site) => Some(site.field),
            PartKind::Marks => Some(DiskField::le("", 0, 1).shown(Shown::Hex)),
            PartKind::Content(..) | PartKind::Unused => None,
        }
    }

    /// Its name, with enough of the structures around it to tell it from all other parts.
    pub fn title(&self) -> String {
        match (&self.part, &self.within[..]) {
            (_, []) => self.name.clone(),
            (PartKind::Field(site), [region]) if site.field.name.is_empty() => {
                format!("{region} {}", self.name)
            }
            (PartKind::Field(_) | PartKind::Marks, [region]) => {
                format!("{} in the {region}", self.name)
            }
            (PartKind::Field(_), [_, block, .., _]) if !self.is_in_slot => {
                format!("{} in {block}", self.name)
            }
            (PartKind::Field(_), [.., inner]) => format!("{} in {inner}", self.name),
            (_, [.., inner]) => format!("{inner}: {}", self.name),
        }
    }
}

pub(crate) struct Locator<'a> {
    volume: &'a Volume,
    survey: &'a Survey,
    regions: Vec<DiskRegion>,
}

impl<'a> Locator<'a> {
    pub fn new(volume: &'a Volume, survey: &'a Survey) -> Result<Self> {
        Ok(Self { volume, survey, regions: volume.codec.regions(&volume.store)? })
    }

    /// The bytes around `offset` that lie in the same region as it, and that region.
    pub fn region_at(&self, offset: u64) -> (Range<u64>, Option<&DiskRegion>) {
        let mut bounds = 0..u64::MAX;
        for region in &self.regions {
            let (start, end) = (region.extent.offset, region.extent.end());
            if (start..end).contains(&offset) {
                return (bounds.start.max(start)..bounds.end.min(end), Some(region));
            } else if end <= offset {
                bounds.start = bounds.start.max(end);
            } else {
                bounds.end = bounds.end.min(start);
            }
        }
        (bounds, None)
    }

    /// The bytes around `offset` that lie in the same block and the same region, and that region.
    pub fn block_at(&self, offset: u64) -> (Range<u64>, Option<&DiskRegion>) {
        let size = u64::from(self.volume.geometry().block_size);
        let (bounds, region) = self.region_at(offset);
        let start = offset - offset % size;
        (start.max(bounds.start)..(start + size).min(bounds.end), region)
    }

    pub fn locate(&self, offset: u64) -> Result<ImagePart> {
        let (bounds, region) = self.region_at(offset);
        let mut spot = match region {
            Some(region) => self.in_region(region, offset)?.inside(region.name),
            None => ImagePart::new(
                bounds.clone(),
                PartKind::Unused,
                "outside the filesystem's structures",
            ),
        };
        if let PartKind::Unused = spot.part {
            spot.bytes = spot.bytes.start.max(bounds.start)..spot.bytes.end.min(bounds.end);
        }
        Ok(spot)
    }

    /// In this state's terms, unless only the `earlier` gives the bytes a meaning.
    pub fn locate_since(&self, earlier: &Locator, offset: u64) -> Result<ImagePart> {
        let [old, new] = [earlier.locate(offset)?, self.locate(offset)?];
        let meaning = |spot: &ImagePart| (!matches!(spot.part, PartKind::Unused), !spot.is_vacant);
        Ok(if meaning(&old) > meaning(&new) {
            ImagePart {
                remarks: old.remarks.iter().map(|remark| format!("was {remark}")).collect(),
                ..old
            }
        } else {
            new
        })
    }

    /// For a byte past all structures, the block that a driver must have taken it to be in. That is
    /// often a mark, such as the end of a chain, and then it has the handout's name.
    pub fn stray_block(&self, offset: u64) -> Option<String> {
        let geometry = self.volume.geometry();
        let block = offset.checked_sub(geometry.origin)? / u64::from(geometry.block_size);
        let is_stray = self.regions.iter().all(|region| region.extent.end() <= offset);
        if !is_stray || block > u32::MAX.into() {
            return None;
        }
        let mark = self.regions.iter().find_map(|region| match region.holds {
            Holds::Links(field) => field.constant(block),
            _ => None,
        });
        Some(format!("block {block} ({})", mark.as_deref().unwrap_or("past the last block")))
    }

    /// For bytes that are just where the table's entry for a mark would be, the name of that entry.
    #[cfg(all(feature = "fuse", target_os = "linux"))]
    pub fn stray_link(&self, bytes: &Range<u64>) -> Option<String> {
        self.regions.iter().find_map(|region| {
            let Holds::Links(field) = region.holds else { return None };
            let (len, within) = (field.len as u64, bytes.start.checked_sub(region.extent.offset)?);
            let is_entry = bytes.start >= region.extent.end()
                && within % len == 0
                && bytes.end - bytes.start == len;
            let mark = field.constant(within / len).filter(|_| is_entry)?;
            Some(format!(
                "{} entry {} ({mark}), which is past the table",
                region.name,
                within / len
            ))
        })
    }

    fn in_region(&self, region: &DiskRegion, offset: u64) -> Result<ImagePart> {
        let geometry = self.volume.geometry();
        let bytes = region.extent.offset..region.extent.end();
        let item = |len: usize| {
            let base = offset - (offset - bytes.start) % len as u64;
            (((offset - bytes.start) / len as u64) as u32, base)
        };
        Ok(match region.holds {
            Holds::Superblock(structure) | Holds::One(structure) => {
                ImagePart::in_structure(structure, bytes, offset)
            }
            Holds::RootSlots => self.in_slots(NodeIx::ROOT, bytes, 0, offset),
            Holds::Nothing => ImagePart::new(bytes, PartKind::Unused, "unused"),
            Holds::Blocks => self.in_block(offset)?,
            Holds::BlockMarks(map) => {
                let owner = |item| self.owner_names(Block(item));
                self.in_marks(map, ("block", geometry.blocks.end), &owner, offset)?
            }
            Holds::InodeMarks(map) => {
                let owner = |item| Some(self.survey.label(self.survey.node_at(Address(item))?));
                self.in_marks(map, ("inode", geometry.inodes.end), &owner, offset)?
            }
            Holds::Inodes(structure) => {
                let (block, base) = item(geometry.block_size as usize);
                let (len, per_block) =
                    (structure.len as u64, geometry.block_size / structure.len as u32);
                let index = (offset - base) / len;
                if index >= per_block.into() {
                    let end = base + u64::from(geometry.block_size);
                    return Ok(ImagePart::new(
                        base + index * len..end,
                        PartKind::Unused,
                        "padding",
                    ));
                }
                let (number, base) = (block * per_block + index as u32, base + index * len);
                let owner = self.survey.node_at(Address(number));
                let spot =
                    ImagePart::in_structure(structure, base..base + structure.len as u64, offset);
                let whose = owner
                    .map_or("not in use".into(), |node| format!("of {}", self.survey.label(node)));
                ImagePart {
                    is_vacant: owner.is_none(),
                    ..spot.inside(format!("inode {number}")).remark(whose)
                }
            }
            Holds::Links(field) => {
                let (index, base) = item(field.len);
                let block = Block(geometry.blocks.start + index);
                let site = Site { field: DiskField { name: "", ..field }, base };
                let is_vacant = self.survey.owners(block).is_empty()
                    && self.survey.marks.free.contains(block.0);
                let spot = ImagePart::new(
                    site.bytes(),
                    PartKind::Field(site),
                    format!("entry {}", block.0),
                );
                ImagePart {
                    is_vacant,
                    is_unused: is_vacant,
                    ..spot.remark(self.link_meaning(block)?)
                }
            }
        })
    }

    fn owner_names(&self, block: Block) -> Option<String> {
        let owners = self.survey.owners(block);
        let names: Vec<String> = owners.iter().map(|(node, _)| self.survey.label(*node)).collect();
        (!names.is_empty()).then(|| names.join(" and "))
    }

    fn link_meaning(&self, block: Block) -> Result<String> {
        let owner = self.owner_names(block);
        let whose = owner.as_deref().unwrap_or("a chain that no entry reaches");
        Ok(match self.volume.codec.next(&self.volume.store, block)? {
            Link::To(_) => format!("the next block of {whose}"),
            Link::End => format!("the end of {whose}"),
            Link::Free if owner.is_none() => format!("{block} is free"),
            Link::Free => format!("{block} is marked unused, though it belongs to {whose}"),
            Link::OutOfRange(_) => format!("no valid block, in {whose}"),
        })
    }

    fn in_marks(
        &self,
        map: Bitmap,
        (noun, end): (&str, u32),
        owner: &dyn Fn(u32) -> Option<String>,
        offset: u64,
    ) -> Result<ImagePart> {
        let first = map.first_item_at(offset);
        if first >= end {
            return Ok(ImagePart::new(
                offset..offset + 1,
                PartKind::Unused,
                format!("past the last {noun}"),
            ));
        }
        let items = first..(first + map.per_byte).min(end);
        let name = match items.len() {
            1 => format!("the mark of {noun} {first}"),
            _ => format!("the bits of {noun}s {first}-{}", items.end - 1),
        };
        let mut marked = Vec::new();
        for item in items {
            match (map.get(&self.volume.store, item)?, owner(item)) {
                (true, owner) => {
                    marked.push(format!("{item} used ({})", owner.as_deref().unwrap_or("no owner")))
                }
                (false, Some(owner)) => marked.push(format!("{item} clear (yet {owner} has it)")),
                (false, None) => {}
            }
        }
        let spot = ImagePart {
            is_vacant: marked.is_empty(),
            ..ImagePart::new(offset..offset + 1, PartKind::Marks, name)
        };
        Ok(spot.remark(if marked.is_empty() { "free".into() } else { marked.join("; ") }))
    }

    /// `bytes` start with slot number `first`.
    fn in_slots(&self, directory: NodeIx, bytes: Range<u64>, first: u32, offset: u64) -> ImagePart {
        let record = &self.survey[directory].record;
        let label = self.survey.label(directory);
        let shape = self.volume.codec.shape(record);
        let len = shape.slot.len as u64;
        let index = (offset - bytes.start) / len;
        if index >= shape.capacity(1).into() {
            let padding = bytes.start + u64::from(shape.capacity(1)) * len..bytes.end;
            return ImagePart::new(
                padding,
                PartKind::Unused,
                format!("padding after the slots of {label}"),
            );
        }
        let number = first.saturating_add(index as u32);
        let base = bytes.start + index * len;
        let slot = self.survey.slot_numbered(directory, number);
        let meaning = match slot.filter(|slot| !slot.name.is_empty()) {
            Some(slot) => format!("for {}/{}", label.trim_end_matches('/'), slot.name),
            None if number >= record.slots => "past the directory's last entry".into(),
            None => "a slot with no name".into(),
        };
        let spot = ImagePart::in_structure(shape.slot, base..base + len, offset);
        let spot = spot.inside(format!("{} {number} of {label}", shape.slot.name)).remark(meaning);
        ImagePart {
            is_vacant: slot.is_none(),
            is_unused: slot.is_none() && shape.slots == Slots::Fixed,
            is_in_slot: true,
            ..spot
        }
    }

    fn in_block(&self, offset: u64) -> Result<ImagePart> {
        let geometry = self.volume.geometry();
        let block = Block(((offset - geometry.origin) / u64::from(geometry.block_size)) as u32);
        let bytes = geometry.offset(block)..geometry.offset(block.next());
        let owners = self.survey.owners(block);
        let mut spot = match owners.first() {
            Some(&(node, Some(position))) => self.in_content(node, (block, position), offset)?,
            owner => {
                let purpose = self.volume.codec.pointers().and_then(|pointers| match owner {
                    Some((node, _)) if self.survey[*node].block_map.is_surplus(block) => {
                        Some(("kept past the end".into(), None))
                    }
                    Some(_) => Some(pointers.extra_block(block)),
                    None => pointers.reserved_block(block),
                });
                let mut spot = match purpose {
                    Some((purpose, Some(structure))) => {
                        ImagePart::in_structure(structure, bytes, offset).inside(purpose)
                    }
                    Some((purpose, None)) => ImagePart::new(bytes, PartKind::Unused, purpose),
                    None if self.survey.marks.used.contains(block.0) => ImagePart::new(
                        bytes,
                        PartKind::Unused,
                        "leaked: marked used, but nothing reaches it",
                    ),
                    None => ImagePart::new(bytes, PartKind::Unused, "free"),
                };
                spot.remarks
                    .extend(owner.map(|(node, _)| format!("of {}", self.survey.label(*node))));
                ImagePart { is_vacant: owner.is_none(), ..spot }
            }
        };
        let others = owners.iter().skip(1);
        spot.remarks.extend(
            others.map(|(node, _)| format!("cross-linked with {}", self.survey.label(*node))),
        );
        Ok(spot.inside(block.to_string()))
    }

    fn in_content(
        &self,
        node: NodeIx,
        (block, position): (Block, u32),
        offset: u64,
    ) -> Result<ImagePart> {
        let record = &self.survey[node].record;
        let geometry = self.volume.geometry();
        let label = self.survey.label(node);
        let shape = self.volume.codec.shape(record);
        let base = geometry.offset(block);
        let header = if record.is_dir() { shape.header } else { self.volume.codec.link_field() };
        let spot = if let Some(field) =
            header.filter(|field| Site { field: *field, base }.bytes().contains(&offset))
        {
            ImagePart::in_field(field, base, offset).remark(if record.is_dir() {
                format!("of {label}")
            } else if position + 1 >= self.volume.codec.blocks_for(record) {
                format!("in the last block of {label}")
            } else if !self.volume.is_chained() {
                format!("the next block of {label}")
            } else {
                self.link_meaning(block)?
            })
        } else if record.is_dir() {
            let slots =
                base + header.map_or(0, |field| field.len as u64)..geometry.offset(block.next());
            return Ok(self.in_slots(
                node,
                slots,
                position.saturating_mul(shape.per_block),
                offset,
            ));
        } else {
            let start = base + u64::from(geometry.content.start);
            let first = u64::from(position) * geometry.payload();
            let end = start + record.size.saturating_sub(first).min(geometry.payload());
            if offset < end {
                ImagePart::new(
                    start..end,
                    PartKind::Content(node, first),
                    format!("content of {label}"),
                )
            } else {
                ImagePart::new(
                    end..start + geometry.payload(),
                    PartKind::Unused,
                    format!("unused, past the end of {label}"),
                )
            }
        };
        Ok(spot)
    }
}
