//! Tries edits on a copy of the image in memory, and compares the findings before and after.

use std::sync::Arc;

use foldhash::HashSet;

use super::candidate::{Edit, FindingKey};
use super::context::CauseContext;
use crate::check::evidence;
use crate::check::examine;
use crate::check::survey::Survey;
use crate::device::{Device, Store};
use crate::error::Result;
use crate::finding::{Code, Severity};
use crate::format::{self, Address, BlockMap, Format, Leaks, Record, RunSet};
use crate::volume::Volume;

/// A volume whose writes are staged and taken back, and never committed.
pub(super) struct Sandbox {
    volume: Volume,
    format: Format,
}

/// What a check says after some edits.
pub(super) struct EditResult {
    pub vanished: Vec<FindingKey>,
    /// The lost blocks that now have an owner, or are free.
    pub recovers: RunSet,
    /// Errors that the edits bring about, in nodes that could be reached before.
    pub made: Vec<FindingKey>,
    /// The blocks that the edits leave lost or shared.
    pub harmed: RunSet,
    /// Nodes that can be reached only now, and the errors that come to light with them.
    pub revealed: (usize, usize),
    pub leaves_errors: bool,
}

impl Sandbox {
    pub fn new(device: Arc<dyn Device>, format: Format) -> Result<Self> {
        Ok(Self { volume: Volume::over(Store::fresh(device)?, Some(format))?, format })
    }

    fn with<'e, T>(
        &mut self,
        edits: impl Iterator<Item = &'e Edit>,
        work: impl FnOnce(&mut Volume) -> Result<T>,
    ) -> Result<T> {
        let mut undo = Vec::new();
        let len = self.volume.store.len();
        for edit in edits.filter(|edit| edit.offset + edit.bytes.len() as u64 <= len) {
            undo.push(Edit {
                offset: edit.offset,
                bytes: self.volume.store.bytes(edit.offset, edit.bytes.len())?,
            });
            self.volume.store.write(edit.offset, &edit.bytes)?;
        }
        let outcome = work(&mut self.volume);
        undo.iter().rev().try_for_each(|edit| self.volume.store.write(edit.offset, &edit.bytes))?;
        outcome
    }

    /// One node as the edits would leave it, which is far cheaper than a check.
    pub fn node_after(
        &mut self,
        edit: &Edit,
        address: Address,
    ) -> Result<Option<(Record, BlockMap)>> {
        self.with([edit].into_iter(), |Volume { codec, store, .. }| {
            let record = codec.record(store, address, &mut Vec::new())?;
            record.map(|record| Ok((record, codec.block_map(store, &record)?))).transpose()
        })
    }

    /// None if the image would no longer open, or be checked to its end.
    pub fn check_after<'e>(
        &mut self,
        context: &CauseContext,
        edits: impl Iterator<Item = &'e Edit>,
    ) -> Result<Option<EditResult>> {
        let format = self.format;
        let after = self.with(edits, |volume| {
            // A codec reads some things only once, when it opens.
            let Ok((_, codec)) = format::open(&volume.store, Some(format)) else { return Ok(None) };
            let before = std::mem::replace(&mut volume.codec, codec);
            let after = examine(volume, context.survey.unknown_types);
            volume.codec = before;
            after.map(Some)
        })?;
        after.filter(|after| !after.abandoned).map(|after| compare(context, &after)).transpose()
    }
}

fn keys(survey: &Survey) -> impl Iterator<Item = FindingKey> + '_ {
    survey.problems.iter().filter_map(|problem| FindingKey::of(survey, problem))
}

fn compare(context: &CauseContext, after: &Survey) -> Result<EditResult> {
    let before = context.survey;
    let old: HashSet<FindingKey> = keys(before).collect();
    let new: HashSet<FindingKey> = keys(after).collect();
    let was_reached =
        |address: &Address| before.node_at(*address).is_some_and(|node| before[node].reachable);
    let appeared = keys(after).filter(|key| {
        // Which of a block's owners is blamed may change; the blocks themselves are compared.
        !old.contains(key)
            && key.code.info().severity == Severity::Error
            && key.code != Code::CrossLink
    });
    let (made, uncovered): (Vec<_>, Vec<_>) =
        appeared.partition(|key| key.holder.as_ref().is_none_or(was_reached));
    let reached = |survey: &Survey| survey.nodes.iter().filter(|seen| seen.reachable).count();
    let revealed = reached(after).saturating_sub(reached(before));
    let newly_shared = after.shared.without(&before.shared);
    let mut recovers = before.lost.without(&after.lost);
    recovers.extend(after.owned.among(context.lost.runs()));
    let leaks = context.volume.conventions().leaks;
    let uncovered = uncovered.len() + usize::from(!newly_shared.is_empty());
    let mut harmed = if revealed == 0 { newly_shared } else { RunSet::default() };
    if leaks != Leaks::Impossible {
        for run in after.marks.used.without(&after.owned).without(&context.lost).runs() {
            // Where leaks are normal, a wrong pointer may have led to a blank leaked block. Losing
            // it again is no harm.
            if leaks != Leaks::Routine || !evidence::are_blank(context.volume, [run.clone()])? {
                harmed.insert(run);
            }
        }
    }

    Ok(EditResult {
        vanished: keys(before).filter(|key| !new.contains(key)).collect(),
        recovers,
        made,
        harmed,
        revealed: (revealed, uncovered),
        leaves_errors: after.errors() > 0,
    })
}
