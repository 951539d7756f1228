//! The names beneath a directory, with their paths and content.

use std::io;

use rayon::prelude::*;

use super::Inspector;
use crate::check::{NodeIx, Seen};
use crate::error::{Error, ErrorKind, Result};
use crate::format::FileType;
use crate::text::abridge;
use crate::volume::damaged;

pub(crate) struct Row<'a> {
    pub path: &'a [u8],
    pub name: &'a [u8],
    /// 0 for an entry of the listed directory.
    pub depth: usize,
    pub is_last: bool,
    /// None for an entry that leads nowhere.
    pub node: Option<NodeIx>,
    /// Why a reader would be refused this entry.
    pub damage: Option<Error>,
}

impl Inspector {
    /// Visits a file itself, or all that is beneath a directory, depth first in slot order.
    pub fn list(&self, top: NodeIx, mut visit: impl FnMut(Row) -> Result<()>) -> Result<()> {
        let (survey, mut path) = (&self.survey, self.survey.path(top));
        if !survey[top].record.is_dir() {
            let name = survey[top].via.map_or(&[][..], |slot| &survey[slot].name);
            return visit(Row {
                path: &path,
                name,
                depth: 0,
                is_last: true,
                node: Some(top),
                damage: self.doubt(top),
            });
        }
        let mut ends = vec![if top == NodeIx::ROOT { 0 } else { path.len() }];
        for step in survey.walk(top) {
            ends.truncate(step.depth + 1);
            path.truncate(ends[step.depth]);
            path.push(b'/');
            path.extend_from_slice(&step.slot.name);
            ends.push(path.len());
            let damage = survey.judge_step(&self.volume, &step).err();
            if step.node.is_some() || damage.is_some() {
                let path = if step.node.is_some() { path[..].into() } else { abridge(&path) };
                visit(Row {
                    path: &path,
                    name: &step.slot.name,
                    depth: step.depth,
                    is_last: step.is_last,
                    node: step.node,
                    damage,
                })?;
            }
        }
        Ok(())
    }

    fn doubt(&self, node: NodeIx) -> Option<Error> {
        self.volume.verdicts.as_ref()?.withheld.get(&self.survey[node].record.address).map(damaged)
    }

    pub fn target(&self, node: NodeIx) -> Option<Vec<u8>> {
        let seen = &self.survey[node];
        let is_readable = seen.record.kind == FileType::Symlink && self.doubt(node).is_none();
        is_readable.then(|| self.volume.target_of(&seen.record, &seen.layout.data).ok()).flatten()
    }

    /// Writes a file's content, or a symlink's target. Writes nothing of a damaged one.
    pub fn write_content(&self, node: NodeIx, out: &mut dyn io::Write) -> Result<()> {
        let seen = &self.survey[node];
        if let Some(target) = self.target(node) {
            return Ok(out.write_all(&target)?);
        } else if let Some(doubt) = self.doubt(node) {
            return Err(doubt);
        }
        let (device, size) = (&**self.volume.store.device(), seen.record.size);
        self.volume.geometry().stream(device, &seen.layout.data, size, &mut Vec::new(), |bytes| {
            Ok(out.write_all(bytes)?)
        })
    }

    /// The MD5 of each node's content, by node. None for a directory or a damaged file.
    pub fn digests(&self) -> Result<Vec<Option<md5::Digest>>> {
        let (device, geometry) = (&**self.volume.store.device(), self.volume.geometry());
        let readable = |node: NodeIx| {
            let seen = &self.survey[node];
            (seen.reachable && !seen.record.is_dir() && self.doubt(node).is_none())
                .then(|| (seen, self.target(node)))
        };
        let work: Vec<_> = self.survey.node_indices().map(readable).collect();
        let digest = |buffer: &mut Vec<u8>,
                      job: &Option<(&Seen, Option<Vec<u8>>)>|
         -> Result<Option<md5::Digest>> {
            let Some((seen, target)) = job else { return Ok(None) };
            if let Some(target) = target {
                return Ok(Some(md5::compute(target)));
            }
            let mut context = md5::Context::new();
            let streamed =
                geometry.stream(device, &seen.layout.data, seen.record.size, buffer, |bytes| {
                    context.consume(bytes);
                    Ok(())
                });
            match streamed {
                Err(error) if error.kind() == ErrorKind::Damaged => Ok(None),
                streamed => streamed.map(|()| Some(context.finalize())),
            }
        };
        work.par_iter().map_init(Vec::new, digest).collect()
    }
}
