//! What differs between the trees of two images, whatever their formats and layouts.

use std::collections::BTreeMap;

use super::Inspector;
use crate::check::NodeIx;
use crate::device::{CHUNK, Extent};
use crate::error::Result;
use crate::format::{FileType, Record};
use crate::text::{Name, abridge, count, escape};
use crate::volume::damaged;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Change {
    /// Only the side with this index has it.
    OnlyIn(usize),
    Unreadable(usize),
    Differs(&'static str),
}

pub(crate) struct Difference {
    pub path: Vec<u8>,
    pub change: Change,
    pub detail: String,
}

type Pair<T> = [Option<T>; 2];

fn describe(record: &Record) -> String {
    match record.kind {
        FileType::File => format!("file of {}", count(record.size, "byte")),
        kind => kind.word().into(),
    }
}

/// Reports the differences beneath `tops`, in the order of their paths.
pub(crate) fn diff(
    sides: [&Inspector; 2],
    (top, tops): (&[u8], Pair<NodeIx>),
    with_metadata: bool,
    mut report: impl FnMut(Difference) -> Result<()>,
) -> Result<()> {
    let mut path = top.to_vec();
    let mut pending: Vec<(usize, Option<Name>, Pair<Result<NodeIx>>)> =
        vec![(path.len(), None, tops.map(|top| top.map(Ok)))];
    while let Some((parent_len, name, found)) = pending.pop() {
        path.truncate(parent_len);
        if let Some(name) = &name {
            path.extend((!path.ends_with(b"/")).then_some(b'/'));
            path.extend_from_slice(name);
        }
        let mut note = |change, detail: String| {
            let path = if matches!(change, Change::Unreadable(_)) {
                abridge(&path).into()
            } else {
                path.clone()
            };
            report(Difference { path, change, detail })
        };
        for (side, error) in found
            .iter()
            .enumerate()
            .filter_map(|(side, found)| Some((side, found.as_ref()?.as_ref().err()?)))
        {
            note(Change::Unreadable(side), error.to_string())?;
        }
        let is_readable = !found.iter().flatten().any(Result::is_err);
        let nodes = found.map(|found| found.and_then(Result::ok));
        match nodes {
            [Some(one), Some(other)] => {
                let is_root = one == NodeIx::ROOT;
                compare(sides, [one, other], with_metadata && !is_root, &mut |what, detail| {
                    note(Change::Differs(what), detail)
                })?;
            }
            [Some(node), None] if is_readable => {
                note(Change::OnlyIn(0), describe(&sides[0].survey[node].record))?
            }
            [None, Some(node)] if is_readable => {
                note(Change::OnlyIn(1), describe(&sides[1].survey[node].record))?
            }
            _ => {}
        }
        let mut children: BTreeMap<&Name, Pair<Result<NodeIx>>> = BTreeMap::new();
        for (side, Inspector { survey, volume }) in sides.into_iter().enumerate() {
            let Some(node) = nodes[side].filter(|node| survey[*node].record.is_dir()) else {
                continue;
            };
            if let Some(reason) = survey.incomplete(volume, node) {
                note(Change::Unreadable(side), damaged(reason).to_string())?;
            }
            for step in survey.entries(node) {
                let (found, slot) = (
                    survey.judge_step(volume, &step).transpose(),
                    &mut children.entry(&step.slot.name).or_default()[side],
                );
                if slot.is_none() || matches!(found, Some(Err(_))) {
                    *slot = found;
                }
            }
        }
        pending.extend(
            children.into_iter().rev().map(|(name, found)| (path.len(), Some(name.clone()), found)),
        );
    }
    Ok(())
}

fn compare(
    sides: [&Inspector; 2],
    nodes: [NodeIx; 2],
    with_metadata: bool,
    note: &mut dyn FnMut(&'static str, String) -> Result<()>,
) -> Result<()> {
    let records = [0, 1].map(|side| sides[side].survey[nodes[side]].record);
    let mut contrast = |what, [one, other]: [String; 2]| {
        if one == other { Ok(()) } else { note(what, format!("{one} against {other}")) }
    };
    if records[0].kind != records[1].kind {
        return contrast("type", records.each_ref().map(describe));
    }
    if with_metadata {
        let limits = sides.map(|side| side.volume.limits());
        let attributes = records.map(|record| record.attributes);
        if limits.iter().all(|limits| limits.modes) && records[0].kind != FileType::Symlink {
            contrast("mode", attributes.map(|attributes| format!("{:04o}", attributes.mode)))?;
        }
        if limits.iter().all(|limits| limits.owners) {
            contrast(
                "owner",
                attributes
                    .map(|attributes| format!("{}:{}", attributes.owner.uid, attributes.owner.gid)),
            )?;
        }
        if limits.iter().all(|limits| limits.times.is_some()) {
            contrast(
                "mtime",
                attributes.map(|attributes| crate::clock::format_utc(attributes.mtime)),
            )?;
        }
    }
    match records[0].kind {
        FileType::Directory => Ok(()),
        FileType::Symlink => {
            let targets = [0, 1].map(|side| sides[side].target(nodes[side]).unwrap_or_default());
            let [one, other] = targets.each_ref().map(|target| escape(target));
            if targets[0] == targets[1] {
                Ok(())
            } else {
                note("target", format!("'{one}' against '{other}'"))
            }
        }
        FileType::File => match first_difference(sides, nodes)? {
            Some(byte) => note(
                "content",
                format!("from byte {byte}, with sizes {} and {}", records[0].size, records[1].size),
            ),
            None => Ok(()),
        },
    }
}

fn first_difference(sides: [&Inspector; 2], nodes: [NodeIx; 2]) -> Result<Option<u64>> {
    let seen = [0, 1].map(|side| &sides[side].survey[nodes[side]]);
    let common = seen[0].record.size.min(seen[1].record.size);
    let mut buffers = [Vec::new(), Vec::new()];
    for piece in (Extent { offset: 0, len: common }).chunks(CHUNK) {
        for (side, buffer) in buffers.iter_mut().enumerate() {
            buffer.resize(piece.len as usize, 0);
            sides[side].volume.read_blocks(&seen[side].layout.data, piece.offset, buffer)?;
        }
        if buffers[0] != buffers[1] {
            let equal =
                buffers[0].iter().zip(&buffers[1]).take_while(|(one, other)| one == other).count();
            return Ok(Some(piece.offset + equal as u64));
        }
    }
    Ok((seen[0].record.size != seen[1].record.size).then_some(common))
}
