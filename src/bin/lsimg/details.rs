//! Prints one file's fields (`--stat`) and the meaning of one byte (`--explain`), as text and as
//! JSON.

use std::io::{Result, Write};

use chalkfs::cli::{count, hex, json};
use chalkfs::inspect::{BlockRun, Explanation, Field, Stat, Structure};
use chalkfs::{Metadata, escape};
use serde_json::json;

/// A longer field's hex is cut short in the text.
const MOST_DIGITS: usize = 16;

pub fn stat_json(stat: &Stat, out: &mut dyn Write) -> Result<()> {
    let field = |field: &Field| json!({ "name": field.name(), "offset": field.offset(), "hex": hex(field.bytes()), "value": field.value() });
    let structure = |structure: &Structure| {
        let fields: Vec<_> = structure.fields().iter().map(field).collect();
        json!({ "name": structure.name(), "offset": structure.offset(), "fields": fields })
    };
    let run = |run: &BlockRun| {
        json!({
            "first": run.numbers().start,
            "count": run.numbers().len(),
            "offset": run.offset(),
            "content": run.holds_content(),
        })
    };
    let object = json!({
        "type": stat.metadata().map(|metadata| metadata.file_type().name()),
        "size": stat.metadata().map(Metadata::stored_len),
        "records": stat.structures().iter().map(structure).collect::<Vec<_>>(),
        "blocks": stat.blocks().iter().map(run).collect::<Vec<_>>(),
        "findings": json::findings(stat.findings()),
    });
    writeln!(out, "{}", json::line(&json::with_path(stat.path(), object)))
}

pub fn stat_text(stat: &Stat, out: &mut dyn Write) -> Result<()> {
    let summary = match stat.metadata() {
        Some(metadata) => {
            format!("{}, size {}", metadata.file_type().name(), metadata.stored_len())
        }
        None => "an entry that leads nowhere".into(),
    };
    writeln!(out, "{}: {summary}", escape(stat.path()))?;
    for structure in stat.structures() {
        writeln!(out, "\n{}, at {:#x}", structure.name(), structure.offset())?;
        let width = structure.fields().iter().map(|field| field.name().len()).max().unwrap_or(0);
        for field in structure.fields() {
            let mut digits = hex(field.bytes());
            if digits.len() > MOST_DIGITS {
                digits.replace_range(MOST_DIGITS - 2.., "..");
            }
            writeln!(
                out,
                "  {:<#10x}  {:width$}  {digits:MOST_DIGITS$}  {}",
                field.offset(),
                field.name(),
                field.value()
            )?;
        }
    }
    let blocks: u64 = stat.blocks().iter().map(|run| run.numbers().len() as u64).sum();
    writeln!(out, "\n{}", count(blocks, "block"))?;
    for run in stat.blocks() {
        let purpose = if run.holds_content() { "" } else { ", not content" };
        writeln!(out, "  {:<#10x}  {run}{purpose}", run.offset())?;
    }
    stat.findings().iter().try_for_each(|finding| writeln!(out, "{finding}"))
}

pub fn explanation_json(offset: u64, explanation: &Explanation, out: &mut dyn Write) -> Result<()> {
    let object = json!({
        "offset": offset,
        "text": explanation.to_string(),
        "parts": explanation.parts(),
        "findings": json::findings(explanation.findings()),
    });
    writeln!(out, "{}", json::line(&object))
}

pub fn explanation_text(offset: u64, explanation: &Explanation, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "{offset:#x}: {explanation}")?;
    explanation.findings().iter().try_for_each(|finding| writeln!(out, "  {finding}"))
}
