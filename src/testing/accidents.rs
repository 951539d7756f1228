//! Damage of the kinds that real drivers and crashes leave, done to an image with a history.

use std::collections::BTreeSet;

use super::damage;
use super::history::History;
use super::sample::{self, Disk};
use crate::device::{Device, is_blank};
use crate::format::{FileType, Holds, SeededRng};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Accident {
    /// Some of the blocks that the last operation changed are as they were before it.
    HalfOperation,
    /// One block of metadata is as it was up to four operations earlier.
    StaleBlock,
    /// One block of metadata holds zeros, its neighbour, or file data.
    OverwrittenBlock,
    /// A size is off by a byte or a block, or a pointer is wrong.
    WrongField,
}

pub(super) const ACCIDENTS: [Accident; 4] = [
    Accident::HalfOperation,
    Accident::StaleBlock,
    Accident::OverwrittenBlock,
    Accident::WrongField,
];

/// One snapshot, with where its metadata and its data lie. Blocks count from the start of the file.
pub(super) struct Target<'a> {
    history: &'a History,
    step: usize,
    block_size: u64,
    metadata: Vec<u64>,
    data: Vec<u64>,
    pub fields: Vec<damage::FieldSite>,
    /// The format's own numbers of the blocks in use.
    in_use: Vec<u32>,
}

pub(super) fn is_size(site: &damage::FieldSite) -> bool {
    site.field.name.starts_with("size")
}

pub(super) fn is_pointer(site: &damage::FieldSite) -> bool {
    super::causes::kind_of(site) == "pointer"
}

fn pick<'t, T>(items: &'t [T], rng: &mut SeededRng) -> Option<&'t T> {
    items.get(rng.below(items.len() as u32) as usize)
}

impl<'a> Target<'a> {
    pub fn new(history: &'a History, step: usize) -> Self {
        let disk = &history.snapshots[step];
        let image = sample::inspect(disk).unwrap();
        let (volume, geometry) = (&image.volume, image.volume.geometry());
        let block_size = u64::from(geometry.block_size);
        let (mut metadata, mut data, mut in_use) = (BTreeSet::from([0]), Vec::new(), Vec::new());
        let regions = volume.codec.regions(&volume.store).unwrap();
        let headers = regions.iter().filter(|region| {
            matches!(region.holds, Holds::Superblock(_) | Holds::One(_) | Holds::InodeMarks(_))
        });
        metadata.extend(headers.map(|region| region.extent.offset / block_size));
        for seen in &image.survey.nodes {
            metadata.insert(volume.codec.record_offset(seen.record.address) / block_size);
            metadata.extend(
                seen.block_map.extra.iter().map(|block| geometry.offset(*block) / block_size),
            );
            for block in seen.block_map.data.blocks() {
                // Half a block on, since SFS's blocks do not start where the file's do.
                let number = (geometry.offset(block) + block_size / 2) / block_size;
                let is_file = seen.record.kind == FileType::File;
                let has_link = volume.codec.link_field().is_some()
                    && seen.block_map.data.first() == Some(block);
                metadata.extend((!is_file || has_link).then_some(number));
                data.extend(is_file.then_some(number));
                in_use.push(block.0);
                let mark = volume.codec.mark_offset(block);
                metadata.extend((mark != geometry.offset(block)).then_some(mark / block_size));
            }
        }
        let metadata = metadata.into_iter().collect();
        Self { history, step, block_size, metadata, data, fields: damage::sites(disk), in_use }
    }

    fn block(&self, step: usize, number: u64) -> Vec<u8> {
        let mut bytes = vec![0; self.block_size as usize];
        self.history.snapshots[step].read_at(number * self.block_size, &mut bytes).unwrap();
        bytes
    }

    /// The image keeps its length.
    fn write(&self, disk: &Disk, number: u64, bytes: &[u8]) {
        let offset = number * self.block_size;
        let len = disk.len().unwrap().saturating_sub(offset).min(self.block_size);
        disk.write_at(offset.min(disk.len().unwrap()), &bytes[..len as usize]).unwrap();
    }

    /// Returns what it did, or None if this snapshot gives no chance for it.
    pub fn inflict(&self, disk: &Disk, accident: Accident, rng: &mut SeededRng) -> Option<String> {
        let changed_since = |step: usize, numbers: &[u64]| -> Vec<u64> {
            numbers
                .iter()
                .copied()
                .filter(|number| self.block(step, *number) != self.block(self.step, *number))
                .collect()
        };
        match accident {
            Accident::HalfOperation => {
                let mut changed = self.history.snapshots[self.step]
                    .differing_blocks(&self.history.snapshots[self.step - 1], self.block_size);
                changed.retain(|_| rng.below(2) == 0);
                changed.iter().for_each(|number| {
                    self.write(disk, *number, &self.block(self.step - 1, *number))
                });
                changed
                    .first()
                    .map(|_| format!("blocks {changed:?} are from before the last operation"))
            }
            Accident::StaleBlock => {
                let step = self.step - 1 - rng.below(4) as usize;
                let number = *pick(&changed_since(step, &self.metadata), rng)?;
                self.write(disk, number, &self.block(step, number));
                Some(format!("block {number} is from step {step}"))
            }
            Accident::OverwrittenBlock => {
                let number = *pick(&self.metadata, rng)?;
                let source = match rng.below(3) {
                    0 => None,
                    1 => {
                        Some(if rng.below(2) == 0 { number + 1 } else { number.checked_sub(1)? })
                    }
                    _ => Some(*pick(&self.data, rng)?),
                };
                let bytes = source.map_or(vec![0; self.block_size as usize], |source| {
                    self.block(self.step, source)
                });
                self.write(disk, number, &bytes);
                Some(match source {
                    Some(source) if !is_blank(&bytes) => {
                        format!("block {number} is a copy of {source}")
                    }
                    _ => format!("block {number} is zeroed"),
                })
            }
            Accident::WrongField => self.change_field(disk, rng),
        }
    }

    fn change_field(&self, disk: &Disk, rng: &mut SeededRng) -> Option<String> {
        let wants_size = rng.below(2) == 0;
        let is_wanted = if wants_size { is_size } else { is_pointer };
        let sites: Vec<_> = self.fields.iter().filter(|site| is_wanted(site)).collect();
        let site = *pick(&sites, rng)?;
        let mut bytes = vec![0; site.field.offset + site.field.len];
        disk.read_at(site.base, &mut bytes).unwrap();
        let old = site.field.get(&bytes);
        let sign = |rng: &mut SeededRng, step: u64| {
            if rng.below(2) == 0 { old.checked_add(step) } else { old.checked_sub(step) }
        };
        let value = match (wants_size, rng.below(4)) {
            (true, 0 | 1) | (false, 0) => sign(rng, 1)?,
            (true, _) => sign(rng, self.block_size)?,
            (false, 1) => 0,
            (false, 2) => u64::from(*self.in_use.iter().max()? + 1 + rng.below(20)),
            (false, _) => u64::from(*pick(&self.in_use, rng)?),
        };
        site.field.set(&mut bytes, value);
        disk.write_at(site.offset(), site.field.bytes(&bytes)).unwrap();
        Some(format!(
            "{} of {} := {value} from {old}",
            site.field.name,
            crate::text::escape(&site.paths[0])
        ))
    }
}
