//! Compares the blocks that the walk found in files with those that the bitmap or table marks as
//! used, and reports each difference.

use super::evidence;
use super::survey::{Problem, Subject, Survey};

use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Block, Leaks, LostTree, Run, RunSet, describe_run};
use crate::text::count;
use crate::volume::Volume;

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
    let stranded = survey.nodes.iter().flat_map(|seen| seen.block_map.stranded());
    survey.stranded = stranded.flat_map(|run| lost.within(run)).collect();
    for run in lost.without(&survey.stranded).runs() {
        let idle = leaks == Leaks::Routine
            || leaks == Leaks::DamageUnlessBlank && evidence::are_blank(volume, [run.clone()])?;
        let Problem { flaw, subject } =
            lost_run(volume, if idle { Code::IdleBlocks } else { Code::Leak }, run);
        survey.report(subject, flaw);
    }
    survey.lost = lost;
    report_marked_free(survey, volume);
    Ok(())
}

fn lost_run(volume: &Volume, code: Code, run: Run) -> Problem {
    let which = describe_run(&run);
    let at = volume.codec.mark_offset(Block(run.start));
    let (is, belongs, it) =
        if run.len() == 1 { ("is", "belongs", "it") } else { ("are", "belong", "they") };
    let flaw = Flaw::new(code, at, "an owner", format!("no entry that leads to {which}")).worded(format!(
        "{which} {is} marked used (at {at:#x}), but {belongs} to no file; {it} should be free, or part of a file"
    ));
    Problem { flaw, subject: Subject::Blocks(run.into()) }
}

fn lost_tree(
    volume: &Volume,
    LostTree { top, depth, blocks, pointer_blocks }: LostTree,
) -> Problem {
    let mut runs = blocks.runs();
    let first = runs.next().unwrap_or(top.run());
    let which = match runs.next_back() {
        None => describe_run(&first),
        Some(last) => format!("{} blocks from {} to {}", blocks.count(), first.start, last.end - 1),
    };
    drop(runs);
    let kind = ["an indirect block", "a doubly indirect tree", "a triply indirect tree"]
        [depth.clamp(1, 3) - 1];
    let beneath =
        [(pointer_blocks - 1, "pointer block"), (blocks.count() - pointer_blocks, "data block")];
    let beneath: Vec<String> = beneath
        .iter()
        .filter(|(number, _)| *number > 0)
        .map(|(number, noun)| count(*number, noun))
        .collect();
    let at = volume.codec.mark_offset(Block(first.start));
    let sentence = if beneath.is_empty() {
        format!(
            "{top} is {kind} that belongs to no file, but is marked used (at {at:#x}); it should be free, or part of a file"
        )
    } else {
        format!(
            "{kind} belongs to no file: it is {top}, with {} beneath it. So {which} are marked used (at {at:#x}); they should be free, or part of a file",
            beneath.join(" and ")
        )
    };
    let flaw = Flaw::new(Code::Leak, at, "an owner", format!("no entry that leads to {which}"));
    Problem { flaw: flaw.worded(sentence), subject: Subject::Blocks(blocks) }
}

/// Gives each lost tree of pointers one finding, in place of one for each run of its blocks.
pub(super) fn group_lost_trees(survey: &mut Survey, volume: &Volume) -> Result<()> {
    let is_leak = |problem: &Problem| problem.flaw.code == Code::Leak;
    let (Some(pointers), Some(first), false) =
        (volume.codec.pointers(), survey.problems.iter().position(is_leak), survey.abandoned)
    else {
        return Ok(());
    };
    let mut rest = survey.lost.without(&survey.stranded);
    let trees = pointers.lost_trees(&volume.store, &rest)?;
    if trees.is_empty() {
        return Ok(());
    }
    trees.iter().flat_map(|tree| tree.blocks.runs()).for_each(|run| rest.remove(run));
    let mut leaks: Vec<Problem> = trees.into_iter().map(|tree| lost_tree(volume, tree)).collect();
    leaks.extend(rest.runs().map(|run| lost_run(volume, Code::Leak, run)));
    leaks.sort_by_key(|leak| leak.flaw.offset);
    survey.problems.retain(|problem| !is_leak(problem));
    survey.problems.splice(first..first, leaks);
    Ok(())
}

fn report_marked_free(survey: &mut Survey, volume: &Volume) {
    let unmarked: RunSet = survey.marks.free.among(survey.owned.runs()).collect();
    if unmarked.is_empty() {
        return;
    }
    for node in survey.node_indices() {
        let block_map = &survey[node].block_map;
        // In a table the mark is the link, and the broken chain has been reported already.
        let reported =
            block_map.has_fault(Code::ChainIntoFree) || block_map.has_fault(Code::DirectoryBlocks);
        if reported {
            continue;
        }
        let Some(run) = unmarked.among(block_map.owned()).next() else {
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
