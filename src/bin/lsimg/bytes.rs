//! Prints the views that show an image's bytes, as text and as JSON: `--dump`, `--diff --fields`
//! and `--log`.

use std::io::Write;

use chalkfs::cli::{count, hex, json};
use chalkfs::inspect::{FieldChange, LoggedBlock, Piece};
use serde_json::json;

/// A terminal that is narrower than this gets half as many bytes in a line, to leave room for the names.
const WIDE: usize = 120;

type Items<'a, T> = &'a mut dyn Iterator<Item = chalkfs::Result<T>>;

fn write_piece(piece: &Piece, per_line: usize, out: &mut dyn Write) -> std::io::Result<()> {
    let range = piece.range();
    let mut note = match piece.meaning() {
        Some(meaning) => format!("{} = {meaning}", piece.name()),
        None => format!("{}, {}", piece.name(), count(range.end - range.start, "byte")),
    };
    let mut lines: Vec<&[u8]> = piece.bytes().chunks(per_line).collect();
    // A long name is mostly the zeros after it.
    while lines.len() > 1 && lines.last().is_some_and(|line| line.iter().all(|byte| *byte == 0)) {
        lines.pop();
    }
    let is_cut = piece.is_folded() || lines.len() * per_line < piece.bytes().len();
    for (index, line) in lines.iter().enumerate() {
        let digits: Vec<String> = line.chunks(2).map(hex).collect();
        let more = if is_cut && index + 1 == lines.len() { " .." } else { "" };
        let offset = range.start + (index * per_line) as u64;
        let (digits, width) = (digits.join(" ") + more, per_line / 2 * 5 + 2);
        let text = format!("{offset:08x}  {digits:width$}  {}", std::mem::take(&mut note));
        writeln!(out, "{}", text.trim_end())?;
    }
    piece.causes().iter().try_for_each(|cause| writeln!(out, "          ^ cause: {cause}"))?;
    piece.findings().iter().try_for_each(|finding| writeln!(out, "          ^ {finding}"))
}

/// `width` is that of the terminal, if there is one.
pub fn dump_text(
    pieces: Items<Piece>,
    width: Option<usize>,
    out: &mut dyn Write,
) -> anyhow::Result<()> {
    let per_line = if width.is_some_and(|width| width < WIDE) { 8 } else { 16 };
    for piece in pieces {
        write_piece(&piece?, per_line, out)?;
    }
    Ok(())
}

pub fn dump_json(pieces: Items<Piece>, out: &mut dyn Write) -> anyhow::Result<()> {
    let mut array = json::Array::default();
    for piece in pieces {
        let piece = piece?;
        let object = json!({
            "offset": piece.range().start,
            "length": piece.range().end - piece.range().start,
            "kind": piece.kind().name(),
            "name": piece.name(),
            "value": piece.value().map(json::value),
            "hex": hex(piece.bytes()),
            "folded": piece.is_folded(),
            "findings": json::findings(piece.findings()),
            "causes": json::causes(piece.causes()),
        });
        array.push(out, &object)?;
    }
    Ok(array.finish(out)?)
}

pub fn changes_text(changes: Items<FieldChange>, out: &mut dyn Write) -> anyhow::Result<()> {
    for change in changes {
        writeln!(out, "{:#}", change?)?;
    }
    Ok(out.flush()?)
}

pub fn changes_json(changes: Items<FieldChange>, out: &mut dyn Write) -> anyhow::Result<()> {
    let mut array = json::Array::default();
    for change in changes {
        array.push(out, &json::change(&change?))?;
    }
    array.finish(out)?;
    Ok(out.flush()?)
}

pub fn log_text(log: &[LoggedBlock], out: &mut dyn Write) -> std::io::Result<()> {
    for block in log {
        writeln!(out, "{block}")?;
        block.changes().iter().try_for_each(|change| writeln!(out, "    {change:#}"))?;
    }
    Ok(())
}

pub fn log_json(log: &[LoggedBlock], out: &mut dyn Write) -> std::io::Result<()> {
    let mut array = json::Array::default();
    for block in log {
        let object = json!({
            "block": block.block(),
            "copy": block.copy(),
            "purpose": block.purpose(),
            "installed": block.is_installed(),
            "changes": block.changes().iter().map(json::change).collect::<Vec<_>>(),
        });
        array.push(out, &object)?;
    }
    array.finish(out)
}
