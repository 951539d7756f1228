//! Compares the blocks that the walk found in files with those that the bitmap or table marks as
//! used, and reports each difference.

use super::survey::{Subject, Survey};
use crate::device::Extent;
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, Leaks, Run, RunSet, describe_run};
use crate::volume::Volume;

/// Whether these blocks hold only zeros, links aside.
pub(super) fn holds_nothing(volume: &Volume, run: &Run) -> Result<bool> {
    let geometry = volume.geometry();
    let data = run.clone().map(Block).collect();
    for Extent { offset, len } in geometry.extents(&data, 0..run.len() as u64 * geometry.payload())
    {
        if !volume
            .store
            .is_blank(Extent { offset, len: len.min(volume.store.len().saturating_sub(offset)) })?
        {
            return Ok(false);
        }
    }
    Ok(true)
}

pub(super) fn compare(survey: &mut Survey, volume: &Volume) -> Result<()> {
    let leaks = volume.conventions().leaks;
    survey.marks = volume.codec.marks(&volume.store)?;
    if leaks == Leaks::Impossible {
        return Ok(());
    }
    let mut lost = survey.marks.used.without(&survey.owned);
    if leaks == Leaks::PermanentIfBlank {
        for block in lost.clone().runs().flatten().map(|block| block..block + 1) {
            if volume.store.is_blank(volume.geometry().span(&block))? {
                lost.remove(block);
            }
        }
    }
    for run in lost.runs() {
        let idle = leaks == Leaks::Routine
            || leaks == Leaks::DamageUnlessBlank && holds_nothing(volume, &run)?;
        let code = if idle { Code::IdleBlocks } else { Code::Leak };
        let found = format!("no entry that leads to {}", describe_run(&run));
        let at = volume.codec.mark_offset(Block(run.start));
        let (is, belongs, it) =
            if run.len() == 1 { ("is", "belongs", "it") } else { ("are", "belong", "they") };
        let flaw = Flaw::new(code, at, "an owner", found).worded(format!(
            "{} {is} marked used (at {at:#x}), but {belongs} to no file; {it} should be free, or part of a file",
            describe_run(&run)
        ));
        survey.report(Subject::Blocks(run), flaw);
    }
    survey.lost = lost;
    report_marked_free(survey, volume);
    Ok(())
}

fn report_marked_free(survey: &mut Survey, volume: &Volume) {
    let unmarked: RunSet =
        survey.owned.runs().flat_map(|run| survey.marks.free.within(run)).collect();
    for node in survey.node_indices().filter(|_| !unmarked.is_empty()) {
        let block_map = &survey[node].block_map;
        // In a table the mark is the link, and the broken chain has been reported already.
        let reported =
            block_map.has_fault(Code::ChainIntoFree) || block_map.has_fault(Code::DirectoryBlocks);
        let Some(run) =
            block_map.owned().find_map(|run| unmarked.within(run).next()).filter(|_| !reported)
        else {
            continue;
        };
        let at = volume.codec.mark_offset(Block(run.start));
        let flaw = Flaw::new(
            Code::MarkedFree,
            at,
            format!("{} marked used", describe_run(&run)),
            "the free mark",
        )
        .worded(format!(
            "it uses {}, but the mark at {at:#x} says free; it should say used",
            describe_run(&run)
        ));
        // If some other block is lost, the pointer may be wrong, and not the mark.
        if !survey.lost.is_empty() && !survey[node].record.is_dir() {
            survey.suspects.insert(node, flaw.to_string());
        }
        survey.report(Subject::Node(node), flaw);
    }
}
