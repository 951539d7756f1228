//! Damage of the kind that drivers do: one field at a time, with a value that almost makes sense.

use super::sample::{self, Disk};
use crate::check::NodeIx;
use crate::device::Device;
use crate::format::{Block, DiskField, Holds, SeededRng, Shown};

/// One stored field, and the paths that it belongs to.
#[derive(Clone, Debug)]
pub(super) struct FieldSite {
    pub field: DiskField,
    pub base: u64,
    pub paths: Vec<Vec<u8>>,
}

impl FieldSite {
    pub fn offset(&self) -> u64 {
        self.field.at(self.base)
    }

    pub fn read(&self, disk: &Disk) -> Vec<u8> {
        let mut bytes = vec![0; self.field.offset + self.field.len];
        disk.read_at(self.base, &mut bytes).unwrap();
        bytes
    }
}

pub(super) fn sites(disk: &Disk) -> Vec<FieldSite> {
    let image = sample::inspect(disk).unwrap();
    let survey = &image.survey;
    let codec = &image.volume.codec;
    let geometry = image.volume.geometry();
    let regions = codec.regions(&image.volume.store).unwrap();
    let mut sites = Vec::new();
    for node in survey.node_indices() {
        let names = survey.walk(NodeIx::ROOT).filter(|step| step.node == Some(node));
        let paths: Vec<Vec<u8>> = names
            .map(|step| survey.entry_path(&step))
            .chain((node == NodeIx::ROOT).then(Vec::new))
            .collect();
        let mut add = |base: u64, fields: &[DiskField]| {
            for field in fields.iter().filter(|field| field.shown != Shown::Time) {
                sites.extend((0..field.repeats.min(3)).map(|index| FieldSite {
                    field: field.nth(index),
                    base,
                    paths: paths.clone(),
                }));
            }
        };
        let record = &survey[node].record;
        let data = &survey[node].block_map.data;
        let blocks: Vec<Block> = data.blocks().take(3).chain(data.last()).collect();
        if let Some(slot) = survey[node].via.map(|slot| &survey[slot]) {
            add(slot.offset, codec.shape(&survey[slot.directory].record).slot.fields);
        }
        let header = if record.is_dir() { codec.shape(record).header } else { codec.link_field() };
        blocks.iter().for_each(|block| add(geometry.offset(*block), header.as_slice()));
        for region in &regions {
            match region.holds {
                Holds::Inodes(inode) => add(codec.record_offset(record.address), inode.fields),
                Holds::Links(field) => {
                    blocks.iter().for_each(|block| add(codec.mark_offset(*block), &[field]))
                }
                Holds::BlockMarks(map) => blocks
                    .iter()
                    .take(1)
                    .for_each(|block| add(map.locate(block.0).0, &[DiskField::le("marks", 0, 1)])),
                _ => {}
            }
        }
    }
    sites
}

/// Changes one site, and returns it with a description.
pub(super) fn inflict<'a>(
    disk: &Disk,
    sites: &'a [FieldSite],
    rng: &mut SeededRng,
) -> (&'a FieldSite, String) {
    let site = &sites[rng.below(sites.len() as u32) as usize];
    let peers: Vec<&FieldSite> =
        sites.iter().filter(|peer| peer.field.name == site.field.name).collect();
    let peer = peers[rng.below(peers.len() as u32) as usize];
    let field = site.field;
    let mut bytes = site.read(disk);
    let choice = rng.below(10);
    if field.shown == Shown::Text {
        let texts: [&[u8]; 6] = [b"", b"..", b"../x", b"a\x1b[2J", &[b'v'; 256], b"\xff\xfe"];
        field.set_text(
            &mut bytes,
            texts.get(choice as usize).copied().unwrap_or(peer.field.get_text(&peer.read(disk))),
        );
    } else {
        let old = field.get(&bytes);
        let value = match choice {
            0 => 0,
            1 => u64::MAX,
            2 => u64::MAX - 1,
            3 => old.wrapping_add(1),
            4 => old.wrapping_sub(1),
            5 => old ^ 1 << rng.below(8 * field.len as u32),
            6 => rng.below(20_000).into(),
            _ => peer.field.get(&peer.read(disk)),
        };
        field.set(&mut bytes, value);
    }
    disk.write_at(field.at(site.base), field.bytes(&bytes)).unwrap();
    let path = crate::text::escape(&site.paths[0]);
    (
        site,
        format!(
            "{} of {path} := {}",
            field.name,
            crate::text::hex(&field.bytes(&bytes)[..field.len.min(8)])
        ),
    )
}
