//! Decides whether inodes of an unknown type are a kind of file that we cannot read.
//!
//! Courses add types for symlinks, extents and files that are stored in their inode. Such an inode
//! is opaque: we know its names, but neither its content nor its blocks. An inode whose type is
//! merely wrong still reads as a plain file or directory, and junk has a wrong link count too.

use foldhash::HashSet;

use super::overwritten::Overwritten;
use super::survey::{NodeIx, Problem, Subject, Survey, SurveyedNode};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{DiskStructure, FileType, Holds};
use crate::volume::Volume;

/// Unknown fields are compared in pieces of this many bytes.
const WORD: usize = 4;

/// `survey` has taken unknown types for damage.
pub(super) fn any(volume: &Volume, survey: &Survey, overwritten: &[Overwritten]) -> Result<bool> {
    let (mut unknown, mut junk) = (Vec::new(), HashSet::default());
    for problem in &survey.problems {
        match (&problem.subject, problem.flaw.code) {
            (Subject::Node(node), Code::BadType) => unknown.push((*node, problem.flaw.offset)),
            (Subject::Node(node), Code::BadField | Code::LinkCountLow | Code::LinkCountHigh) => {
                junk.insert(*node);
            }
            _ => {}
        }
    }
    unknown.retain(|(node, type_at)| {
        let is_overwritten = overwritten.iter().any(|block| block.bytes.contains(type_at));
        survey[*node].via.is_some() && !junk.contains(node) && !is_overwritten
    });
    let Some(inode) = inode_structure(volume)? else { return Ok(false) };
    if unknown.is_empty() {
        return Ok(false);
    }
    let mut encoder =
        Encoder { volume, inode, scratch: Store::new(volume.store.device().clone())? };
    let usual = encoder.usual_unread_bytes(survey)?;
    for (node, type_at) in unknown {
        let record = &survey[node].record;
        let at = volume.codec.record_offset(record.address);
        let type_field = inode.fields.iter().find(|field| field.at(at) == type_at);
        let is_type = |byte: usize| {
            type_field.is_some_and(|field| (field.offset..field.offset + field.len).contains(&byte))
        };
        let is_plain = matches!(record.kind, FileType::File | FileType::Directory)
            && has_sound_blocks(survey, node)
            && encoder
                .unread_bytes(&survey[node])?
                .into_iter()
                .all(|byte| is_type(byte) || usual[byte / WORD]);
        if !is_plain {
            return Ok(true);
        }
    }
    Ok(false)
}

fn inode_structure(volume: &Volume) -> Result<Option<&'static DiskStructure>> {
    Ok(volume.codec.regions(&volume.store)?.into_iter().find_map(|region| match region.holds {
        Holds::Inodes(structure) => Some(structure),
        _ => None,
    }))
}

/// Whether it has just the blocks that its size needs, and has them to itself.
fn has_sound_blocks(survey: &Survey, node: NodeIx) -> bool {
    let block_map = &survey[node].block_map;
    block_map.fault.is_none()
        && block_map.surplus == 0
        && !survey.shared.overlaps(block_map.owned())
        && !survey.marks.free.overlaps(block_map.owned())
}

/// Finds the bytes of an inode that we do not read, by writing what we do read into a blank one.
struct Encoder<'a> {
    volume: &'a Volume,
    inode: &'static DiskStructure,
    scratch: Store,
}

impl Encoder<'_> {
    /// Their offsets in the inode.
    fn unread_bytes(
        &mut self,
        SurveyedNode { record, block_map, .. }: &SurveyedNode,
    ) -> Result<Vec<usize>> {
        let (Volume { codec, store, .. }, len) = (self.volume, self.inode.len);
        let at = codec.record_offset(record.address);
        self.scratch.write(at, &vec![0; len])?;
        codec.write_record(&mut self.scratch, record, Some(block_map))?;
        let (ours, stored) = (self.scratch.bytes(at, len)?, store.bytes(at, len)?);
        self.scratch.rollback();
        Ok((0..len).filter(|byte| ours[*byte] != stored[*byte]).collect())
    }

    /// For each word of an inode, whether most plain files have unread bytes in it too. It then
    /// holds something like an owner or a time, which says nothing about the kind of file.
    fn usual_unread_bytes(&mut self, survey: &Survey) -> Result<Vec<bool>> {
        const MOST_ASKED: usize = 16;
        let faulty: HashSet<NodeIx> = survey.problems.iter().filter_map(Problem::node).collect();
        let is_plain = |node: &NodeIx| {
            !faulty.contains(node)
                && matches!(survey[*node].record.kind, FileType::File | FileType::Directory)
        };
        let plain: Vec<NodeIx> = survey.node_indices().filter(is_plain).take(MOST_ASKED).collect();
        let mut times = vec![0; self.inode.len.div_ceil(WORD)];
        for node in &plain {
            let mut words: Vec<usize> =
                self.unread_bytes(&survey[*node])?.iter().map(|byte| byte / WORD).collect();
            words.dedup();
            words.into_iter().for_each(|word| times[word] += 1);
        }
        Ok(times.into_iter().map(|times| 2 * times > plain.len()).collect())
    }
}

/// The one finding that an opaque inode gets for its own bytes.
pub(super) fn reworded(bad_type: Flaw) -> Flaw {
    let sentence = format!(
        "its type is one that chalkfs cannot read (found {} at {:#x}), so it is listed, but not checked or read",
        bad_type.found, bad_type.offset
    );
    bad_type.worded(sentence)
}
