//! The stages for values that can be worked out exactly: the image's length, the superblock, the
//! bitmap, and counts.

use std::collections::BTreeSet;

use super::round::Round;
use crate::check::counts::{corrected, subtree_totals};
use crate::check::survey::Subject;
use crate::error::{Result, fail};
use crate::finding::Code;
use crate::format::Record;

/// An image that is cut short is extended to at most this many times its length.
const MOST_GROWTH: u64 = 256;

pub(super) fn fix_image(round: &mut Round) -> Result<()> {
    let mut len = round.volume.geometry().min_len;
    for node in round.survey.nodes_with(&[Code::DataMissing]) {
        let runs = round.survey[node].block_map.data.runs();
        len = runs.map(|run| round.volume.geometry().span(&run).end()).fold(len, u64::max);
    }
    if len > round.volume.store.len().saturating_mul(MOST_GROWTH).max(64 << 20) {
        fail!(
            Damaged,
            "the image should have {len} bytes by its own fields; it has so much less that those fields may be wrong"
        );
    } else if len > round.volume.store.len() {
        round.volume.transact(|volume| {
            volume.store.grow_to(len);
            Ok(())
        })?;
        round.note(Subject::Image, format_args!("extended the image with zeros to {len} bytes"));
        return Ok(());
    }
    let of_image = round.survey.problems.iter().filter(|problem| problem.subject == Subject::Image);
    for code in of_image.map(|problem| problem.flaw.code).collect::<BTreeSet<_>>() {
        round.volume.transact(|volume| volume.codec.fix(&mut volume.store))?;
        round.note(Subject::Image, format_args!("corrected this: {}", code.info().meaning));
    }
    Ok(())
}

pub(super) fn mark_used(round: &mut Round) -> Result<()> {
    for node in round.survey.nodes_with(&[Code::MarkedFree]) {
        let block_map = &round.survey[node].block_map;
        round.volume.transact(|volume| {
            block_map.owned().try_for_each(|run| volume.codec.mark_used(&mut volume.store, &run))
        })?;
        round.note(Subject::Node(node), "marked its blocks used");
    }
    Ok(())
}

pub(super) fn rewrite_directory_records(round: &mut Round) -> Result<()> {
    rewrite_records(round, Record::is_dir)
}

pub(super) fn rewrite_file_records(round: &mut Round) -> Result<()> {
    rewrite_records(round, |record| !record.is_dir())
}

fn rewrite_records(round: &mut Round, is_due: fn(&Record) -> bool) -> Result<()> {
    use Code::*;
    for node in round.survey.nodes_with(&[BadRoot, BadType, BadField, BadSize, BadCount]) {
        let record = &round.survey[node].record;
        if is_due(record) {
            round.write_record(record)?;
            round.note(
                Subject::Node(node),
                format_args!("rewrote its fields, as those of a {}", record.kind.name()),
            );
        }
    }
    Ok(())
}

pub(super) fn recount(round: &mut Round) -> Result<()> {
    let totals = subtree_totals(round.survey, &round.volume);
    use Code::*;
    let codes = [LinkCountLow, LinkCountHigh, DirectoryLinks, WrongParent, SubtreeSize];
    for node in round.survey.nodes_with(&codes) {
        round.write_record(&corrected(round.survey, &round.volume, node, &totals))?;
        round.note(
            Subject::Node(node),
            "corrected its link count, and any total or parent that it records",
        );
    }
    Ok(())
}
