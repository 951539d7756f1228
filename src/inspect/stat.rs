//! One node's raw records and blocks, with their offsets.

use std::ops::Range;
use std::path::Path;

use super::inspector::Inspector;
use crate::check::{NodeIx, Slot};
use crate::error::Result;
use crate::finding::Finding;
use crate::format::{self, Holds, Run};
use crate::image::Metadata;
use crate::text::{as_path, join, path_bytes};

/// One field of a [`Structure`].
#[derive(Clone, Debug)]
pub struct Field {
    name: String,
    offset: u64,
    bytes: Vec<u8>,
    value: String,
}

impl Field {
    /// What the format calls it.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where it starts in the image.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its bytes as stored.
    pub fn bytes(&self) -> &[u8] {
        &self.bytes
    }

    /// Its value, as escaped text.
    pub fn value(&self) -> &str {
        &self.value
    }
}

/// A directory slot or an inode, as stored.
#[derive(Clone, Debug)]
pub struct Structure {
    name: String,
    offset: u64,
    fields: Vec<Field>,
}

impl Structure {
    /// Which one it is, in words.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// Where it starts in the image.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its fields. The zeros at the end of an array are left out.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }
}

/// Neighbouring blocks of one node.
#[derive(Clone, Debug)]
pub struct BlockRun {
    numbers: Range<u32>,
    offset: u64,
    holds_content: bool,
}

impl BlockRun {
    /// The blocks' numbers.
    pub fn numbers(&self) -> Range<u32> {
        self.numbers.clone()
    }

    /// Where the first one starts in the image.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// False for pointer blocks and the like.
    pub fn holds_content(&self) -> bool {
        self.holds_content
    }
}

impl std::fmt::Display for BlockRun {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&format::describe_run(&self.numbers))
    }
}

/// All that an image stores about one path, from [`Inspector::stat`].
#[derive(Clone, Debug)]
pub struct Stat {
    path: Vec<u8>,
    metadata: Option<Metadata>,
    structures: Vec<Structure>,
    blocks: Vec<BlockRun>,
    findings: Vec<Finding>,
}

impl Stat {
    /// The path, without `..` or symlinks.
    pub fn path(&self) -> &Path {
        as_path(&self.path)
    }

    /// None for an entry that leads nowhere.
    pub fn metadata(&self) -> Option<&Metadata> {
        self.metadata.as_ref()
    }

    /// Its slot and, where the format has them, its inode.
    pub fn structures(&self) -> &[Structure] {
        &self.structures
    }

    /// Its content's blocks in order, and then any others.
    pub fn blocks(&self) -> &[BlockRun] {
        &self.blocks
    }

    /// What is wrong with it.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}

impl Inspector {
    /// Shows where and how a path is stored, field by field.
    ///
    /// ```
    /// # let scratch = tempfile::tempdir()?;
    /// # let path = scratch.path().join("disk.img");
    /// # chalkfs::Image::create(&path, "sfs".parse()?)?.write("/motd", [7; 600])?;
    /// let stat = chalkfs::inspect::Inspector::open(&path)?.stat("/motd")?;
    /// assert_eq!(stat.structures()[0].fields()[0].value(), "'motd'");
    /// assert_eq!(stat.blocks()[0].numbers(), 0..2);
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn stat(&self, path: impl AsRef<Path>) -> Result<Stat> {
        let path = path_bytes(path.as_ref());
        match self.find(path) {
            Some(Some(step)) => self.stat_of(Some(step.slot), step.node),
            Some(None) => self.stat_of(None, Some(NodeIx::ROOT)),
            None => {
                let node = self.node(path)?;
                self.stat_of(self.survey[node].via.map(|slot| &self.survey[slot]), Some(node))
            }
        }
    }

    /// The root has no slot.
    fn stat_of(&self, slot: Option<&Slot>, node: Option<NodeIx>) -> Result<Stat> {
        let path =
            slot.map_or(b"/".to_vec(), |slot| join(&self.survey.path(slot.directory), &slot.name));
        Ok(Stat {
            metadata: node.map(|node| self.metadata_of(node)),
            structures: self.structures(slot)?,
            blocks: node.map(|node| self.block_runs(node)).unwrap_or_default(),
            findings: self.findings_where(|finding| finding.path.as_ref() == Some(&path)),
            path,
        })
    }

    fn structures(&self, slot: Option<&Slot>) -> Result<Vec<Structure>> {
        let codec = &self.volume.codec;
        let mut structures = Vec::new();
        if let Some(slot) = slot {
            let structure = codec.shape(&self.survey[slot.directory].record).slot;
            let name = format!(
                "{} {} of {}",
                structure.name,
                slot.number,
                self.survey.label(slot.directory)
            );
            structures.push(self.decode(name, structure, slot.offset)?);
        }
        let address = slot.map_or(codec.geometry().root, |slot| slot.target);
        for region in codec.regions(&self.volume.store)? {
            match region.holds {
                Holds::Inodes(inode) if codec.geometry().inodes.contains(&address.0) => {
                    structures.push(self.decode(
                        format!("inode {}", address.0),
                        inode,
                        codec.record_offset(address),
                    )?);
                }
                Holds::RootSlots if slot.is_none() => {
                    let name = format!("slots of the {}", region.name);
                    structures.push(Structure {
                        name,
                        offset: region.extent.offset,
                        fields: Vec::new(),
                    });
                }
                _ => {}
            }
        }
        Ok(structures)
    }

    pub(super) fn block_runs(&self, node: NodeIx) -> Vec<BlockRun> {
        let block_map = &self.survey[node].block_map;
        let content = |numbers: Run| BlockRun {
            offset: self.volume.geometry().span(&numbers).offset,
            numbers,
            holds_content: true,
        };
        let others = block_map
            .extra
            .iter()
            .map(|block| BlockRun { holds_content: false, ..content(block.0..block.0 + 1) });
        block_map.data.runs().map(content).chain(others).collect()
    }

    fn decode(
        &self,
        name: String,
        structure: &format::DiskStructure,
        offset: u64,
    ) -> Result<Structure> {
        let bytes = self.volume.store.bytes(offset, structure.len)?;
        let mut fields = Vec::new();
        for field in structure.fields {
            let last_used = (1..field.repeats).rfind(|index| field.nth(*index).get(&bytes) != 0);
            for index in 0..=last_used.unwrap_or(0) {
                let one = field.nth(index);
                fields.push(Field {
                    name: if field.repeats > 1 {
                        format!("{} {index}", field.name)
                    } else {
                        field.name.into()
                    },
                    offset: one.at(offset),
                    bytes: one.bytes(&bytes).to_vec(),
                    value: one.show(one.bytes(&bytes)),
                });
            }
        }
        Ok(Structure { name, offset, fields })
    }
}
