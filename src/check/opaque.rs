//! Decides whether inodes of an unknown type are a kind of file that we cannot read.
//!
//! Courses add types for symlinks, extents and files that are stored in their inode. Such an inode
//! is opaque: we know its names, but neither its content nor its blocks. An inode whose type is
//! merely wrong still reads as a plain file or directory, and junk has a wrong link count too.

use foldhash::HashSet;

use super::overwritten::Overwritten;
use super::survey::{NodeIx, Subject, Survey, SurveyedNode};
use crate::device::Store;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{FileType, Holds, Structure};
use crate::volume::Volume;

/// How a survey takes the inodes whose type it does not know.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum UnknownTypes {
    /// As files or directories with a wrong type.
    #[default]
    Damage,
    /// One opaque inode shows that the driver has a type of its own. Another of that type may
    /// read as a plain file by chance, as when it is empty. So this holds for all of them.
    Opaque,
}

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
    let mut scratch = Store::new(volume.store.device().clone())?;
    for (node, type_at) in unknown {
        if !has_sound_blocks(survey, node)
            || !is_as_we_write(volume, &mut scratch, inode, &survey[node], type_at)?
        {
            return Ok(true);
        }
    }
    Ok(false)
}

fn inode_structure(volume: &Volume) -> Result<Option<&'static Structure>> {
    Ok(volume.codec.regions(&volume.store)?.into_iter().find_map(|region| match region.holds {
        Holds::Inodes(structure) => Some(structure),
        _ => None,
    }))
}

/// Whether it has just the blocks that its size needs, and has them to itself.
fn has_sound_blocks(survey: &Survey, node: NodeIx) -> bool {
    let block_map = &survey[node].block_map;
    let is_own = |run: crate::format::Run| {
        survey.shared.within(run.clone()).chain(survey.marks.free.within(run)).next().is_none()
    };
    block_map.fault.is_none() && block_map.surplus == 0 && block_map.owned().all(is_own)
}

/// Whether we would write the same bytes for a plain file or directory, apart from the type.
fn is_as_we_write(
    volume: &Volume,
    scratch: &mut Store,
    inode: &Structure,
    SurveyedNode { record, block_map, .. }: &SurveyedNode,
    type_at: u64,
) -> Result<bool> {
    if !matches!(record.kind, FileType::File | FileType::Directory) {
        return Ok(false);
    }
    let at = volume.codec.record_offset(record.address);
    scratch.write(at, &vec![0; inode.len])?;
    volume.codec.write_record(scratch, record, Some(block_map))?;
    let (mut ours, stored) = (scratch.bytes(at, inode.len)?, volume.store.bytes(at, inode.len)?);
    scratch.rollback();
    if let Some(field) = inode.fields.iter().find(|field| field.at(at) == type_at) {
        field.set(&mut ours, field.get(&stored));
    }
    Ok(ours == stored)
}

/// The one finding that an opaque inode gets for its own bytes.
pub(super) fn reworded(bad_type: Flaw) -> Flaw {
    let sentence = format!(
        "its type is one that chalkfs cannot read (found {} at {:#x}), so it is listed, but not checked or read",
        bad_type.found, bad_type.offset
    );
    bad_type.worded(sentence)
}
