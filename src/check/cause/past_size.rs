//! Suggests clearing a pointer that lies past a file's size, and so should be unused.

use super::candidate::Candidate;
use super::context::CauseContext;
use crate::check::survey::{NodeIx, Subject};
use crate::error::Result;
use crate::finding::Code;
use crate::format::BlockMap;

/// It has to score more than the edit that would mark the block as used.
const NOT_NEEDED: i32 = 20;

fn may_come_from_one(code: Code) -> bool {
    matches!(code, Code::BadPointer | Code::CrossLink | Code::MarkedFree)
}

pub(super) fn candidates(context: &CauseContext) -> Result<Vec<Candidate>> {
    if context.volume.is_chained() {
        return Ok(Vec::new());
    }
    let mut nodes: Vec<NodeIx> = Vec::new();
    for problem in &context.survey.problems {
        if let Subject::Node(node) = &problem.subject
            && may_come_from_one(problem.flaw.code)
        {
            nodes.push(*node);
        }
    }
    nodes.sort_unstable();
    nodes.dedup();
    nodes.into_iter().filter_map(|node| without_stray(context, node).transpose()).collect()
}

fn without_stray(context: &CauseContext, node: NodeIx) -> Result<Option<Candidate>> {
    let codec = &context.volume.codec;
    let (record, old) = (&context.survey[node].record, &context.survey[node].block_map);
    if old.data.len() != codec.blocks_for(record)
        || old.surplus == 0 && !old.has_fault(Code::BadPointer)
    {
        return Ok(None);
    }
    let block_map = BlockMap {
        data: old.data.clone(),
        extra: old.needed_extra().to_vec(),
        ..BlockMap::default()
    };
    let writes = context.writes_of(|store| {
        codec.link(store, record, &block_map, block_map.data.len())?;
        codec.write_record(store, record, Some(&block_map))
    })?;
    let Some(first) = writes.first() else { return Ok(None) };
    let stored = context.volume.store.bytes(first.offset, first.bytes.len())?;
    let changed = stored.iter().zip(&first.bytes).position(|(old, new)| old != new).unwrap_or(0);
    let effect = format!("end {} at its size", context.survey.label(node));
    Ok(context.only_field(&writes, first.offset + changed as u64)?.map(|edit| Candidate {
        evidence: NOT_NEEDED,
        ..Candidate::new(vec![edit], effect, context.findings_of(node, may_come_from_one))
    }))
}
