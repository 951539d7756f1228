//! Suggests edits of a bitmap that disagrees with the files: of one wrong byte, or of a whole stale
//! block.

use std::collections::BTreeMap;

use super::blocks::table_block;
use super::candidate::{BlamedBlock, Candidate, Confidence, FindingKey};
use super::context::CauseContext;
use crate::check::evidence;
use crate::check::survey::Subject;
use crate::error::Result;
use crate::finding::Code;
use crate::format::{Block, Holds, RunSet};
use crate::text::count;

/// One byte of a bitmap covers at most this many blocks.
const BLOCKS_PER_MARK: u32 = 8;
/// The penalty for freeing lost data. Finding its owner is a far better explanation.
const FREES_DATA: i32 = -20;
/// If one block of the bitmap has more leaks than this, they are reported as one cause.
const MOST_SINGLE_LEAKS: usize = 4;

/// The blocks whose marks are wrong, in one part of the bitmap or table.
#[derive(Default)]
struct WrongMarks {
    unmarked: RunSet,
    lost: RunSet,
    explains: Vec<FindingKey>,
    is_damage: bool,
}

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    let CauseContext { survey, volume, .. } = *context;
    let mut fields = BTreeMap::<u64, WrongMarks>::new();
    for problem in &survey.problems {
        match &problem.subject {
            Subject::Node(node) if problem.flaw.code == Code::MarkedFree => {
                let wrong = fields.entry(problem.flaw.offset).or_default();
                let unmarked = survey.marks.free.among(survey[*node].block_map.owned());
                unmarked.for_each(|run| wrong.unmarked.insert(run));
                wrong.explains.extend(context.key_of(problem));
                wrong.is_damage = true;
            }
            Subject::Blocks(blocks) => {
                let wrong = fields.entry(problem.flaw.offset).or_default();
                blocks.runs().for_each(|run| wrong.lost.insert(run));
                wrong.is_damage |= problem.flaw.code == Code::Leak;
            }
            _ => {}
        }
    }
    let mut blocks = BTreeMap::<u64, Vec<(u64, WrongMarks)>>::new();
    for (offset, wrong) in fields {
        blocks.entry(table_block(context, offset).0.start).or_default().push((offset, wrong));
    }
    let mut candidates = Vec::new();
    for (start, fields) in blocks {
        let is_in_field = |(offset, wrong): &&(u64, WrongMarks)| {
            let mut runs = wrong.unmarked.runs().chain(wrong.lost.runs());
            runs.all(|run| {
                [run.start, run.end - 1]
                    .iter()
                    .all(|block| volume.codec.mark_offset(Block(*block)) == *offset)
            })
        };
        let unmarked = || fields.iter().filter(|(_, wrong)| !wrong.unmarked.is_empty());
        let is_bitmap = context
            .locator
            .region_at(start)
            .1
            .is_some_and(|region| matches!(region.holds, Holds::BlockMarks(_)));
        let is_overwritten = context.overwritten.iter().any(|block| block.bytes.start == start);
        let errors = fields.iter().filter(|(_, wrong)| wrong.is_damage).count();
        let is_stale = is_bitmap
            && (unmarked().count() > 0 && errors > 1
                || unmarked().any(|field| !is_in_field(&field))
                || errors > MOST_SINGLE_LEAKS);
        if is_stale && !is_overwritten {
            candidates.extend(stale_bitmap(context, start, &fields)?);
        }
        if is_stale {
            continue;
        }
        for (offset, wrong) in fields.iter().filter(is_in_field) {
            if wrong.is_damage && wrong.lost.count() <= BLOCKS_PER_MARK {
                candidates.extend(wrong_field(context, *offset, wrong)?);
            }
        }
    }
    Ok(candidates)
}

/// A candidate that gives one field of marks the value that agrees with the directory tree.
fn wrong_field(
    context: &CauseContext,
    offset: u64,
    wrong: &WrongMarks,
) -> Result<Option<Candidate>> {
    let volume = context.volume;
    let WrongMarks { unmarked, lost, explains, .. } = wrong;
    let is_blank = evidence::are_blank(volume, lost.runs())?;
    // If the same field also lacks marks, its lost data is not freed, but left for lost+found.
    let frees = is_blank || unmarked.is_empty();
    let writes = context.writes_of(|store| {
        unmarked.runs().try_for_each(|run| volume.codec.mark_used(store, &run))?;
        if frees {
            lost.runs()
                .try_for_each(|run| volume.codec.release(store, &run, &mut RunSet::default()))?;
        }
        Ok(())
    })?;
    let Some(edit) = context.only_field(&writes, offset)? else { return Ok(None) };
    let effect = if unmarked.is_empty() {
        "free blocks that belong to no file"
    } else {
        "mark the blocks that files use"
    };
    let frees_data = frees && !is_blank;
    let candidate = Candidate {
        recovers: if frees { lost.clone() } else { RunSet::default() },
        evidence: FREES_DATA * i32::from(frees_data) * context.lost_chains_in(lost).len() as i32,
        ..Candidate::new(vec![edit], effect, explains.clone())
    };
    Ok(Some(candidate.at_most(Confidence::Possible, frees_data)))
}

/// A candidate for a stale block of the bitmap. It marks the blocks that are in use, and changes no
/// pointer. Blocks that are marked but have no owner are left for lost+found.
fn stale_bitmap(
    context: &CauseContext,
    start: u64,
    fields: &[(u64, WrongMarks)],
) -> Result<Option<Candidate>> {
    let volume = context.volume;
    let unmarked: RunSet = fields.iter().flat_map(|(_, wrong)| wrong.unmarked.runs()).collect();
    let lost: RunSet = fields.iter().flat_map(|(_, wrong)| wrong.lost.runs()).collect();
    let edits = context.writes_of(|store| {
        unmarked.runs().try_for_each(|run| volume.codec.mark_used(store, &run))
    })?;
    let marks = [(&unmarked, "that files use as free"), (&lost, "that no file has as used")];
    let marks = marks.iter().filter(|(blocks, _)| !blocks.is_empty());
    let marks: Vec<String> =
        marks.map(|(blocks, how)| format!("{} {how}", count(blocks.count(), "block"))).collect();
    let (bytes, name) = table_block(context, start);
    let reason = if unmarked.is_empty() {
        "as after a removal that frees nothing"
    } else {
        "as if a write to it had been lost"
    };
    let state = format!("marks {}, {reason}", marks.join(" and "));
    let explains = fields.iter().flat_map(|(_, wrong)| wrong.explains.iter().copied()).collect();
    Ok(Some(Candidate {
        block: Some(BlamedBlock { bytes, name, state, found: "an older state", expected: "marks" }),
        confidence: if unmarked.is_empty() { Confidence::Possible } else { Confidence::Likely },
        recovers: lost,
        ..Candidate::new(edits, "mark the blocks that files use", explains)
    }))
}
