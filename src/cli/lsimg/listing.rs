//! The listing, as columns, as a tree and as JSON.

use std::io::{self, IsTerminal, Write};

use comfy_table::{CellAlignment, Table, presets};
use serde_json::json;

use crate::check::NodeIx;
use crate::cli::console::Console;
use crate::cli::json;
use crate::clock::format_utc;
use crate::error::Result;
use crate::format::FileType;
use crate::inspect::Inspector;
use crate::text::{count, escape};
use crate::transfer::Observer;

const HEADINGS: [&str; 7] = ["", "mode", "links", "owner", "size", "modified (UTC)", "path"];
/// A table is laid out in memory, so a longer listing is printed as it is in a pipe.
const MOST_TABLE_ROWS: usize = 20_000;

/// The attributes that the format stores.
struct Facts {
    kind: FileType,
    size: Option<u64>,
    mode: Option<u16>,
    links: Option<u32>,
    uid: Option<u32>,
    gid: Option<u32>,
    mtime: Option<i64>,
    target: Option<Vec<u8>>,
}

impl Facts {
    fn of(image: &Inspector, node: NodeIx) -> Self {
        let (record, limits, target) =
            (&image.survey[node].record, image.volume.limits(), image.target(node));
        let attributes = record.attributes;
        Self {
            kind: record.kind,
            size: (!record.is_dir())
                .then(|| target.as_ref().map_or(record.size, |target| target.len() as u64)),
            mode: limits.modes.then_some(attributes.mode),
            links: limits.has_hard_links().then_some(record.links),
            uid: limits.owners.then_some(attributes.owner.uid),
            gid: limits.owners.then_some(attributes.owner.gid),
            mtime: limits.times.as_ref().map(|_| attributes.mtime),
            target,
        }
    }

    fn cells(&self, path: &[u8]) -> [String; 8] {
        let or_dash = |value: Option<String>| value.unwrap_or_else(|| "-".into());
        let number = |value: Option<u32>| or_dash(value.map(|value| value.to_string()));
        let letter = match self.kind {
            FileType::File => "f",
            FileType::Directory => "d",
            FileType::Symlink => "l",
        };
        [
            letter.into(),
            or_dash(self.mode.map(|mode| format!("{mode:04o}"))),
            number(self.links),
            number(self.uid),
            number(self.gid),
            or_dash(self.size.map(|size| size.to_string())),
            or_dash(self.mtime.map(format_utc)),
            escape(path).into(),
        ]
    }

    /// Narrower, for people: times to the minute, and link counts only for a file with several names.
    fn table_cells(&self, path: &[u8]) -> [String; 7] {
        let [letter, mode, links, uid, gid, size, time, path] = self.cells(path);
        let is_linked =
            self.kind != FileType::Directory && self.links.is_some_and(|links| links > 1);
        let time = match time.split_once('T') {
            Some((date, clock)) => format!("{date} {}", &clock[.."00:00".len()]),
            None => time,
        };
        [
            letter,
            mode,
            if is_linked { links } else { "-".into() },
            if self.uid.is_some() { format!("{uid}:{gid}") } else { uid },
            size,
            time,
            path + &self.target_after(" -> "),
        ]
    }

    fn target_after(&self, separator: &str) -> String {
        self.target
            .as_ref()
            .map(|target| format!("{separator}{}", escape(target)))
            .unwrap_or_default()
    }
}

pub(super) fn columns(
    image: &Inspector,
    tops: &[NodeIx],
    console: &Console,
    out: &mut dyn Write,
) -> Result<()> {
    let as_table = io::stdout().is_terminal()
        && tops.iter().flat_map(|top| image.survey.walk(*top)).nth(MOST_TABLE_ROWS).is_none();
    let mut rows = Vec::new();
    for top in tops {
        image.list(*top, |row| {
            row.damage.into_iter().for_each(|damage| console.warn(&damage.at(row.path)));
            let Some(facts) = row.node.map(|node| Facts::of(image, node)) else { return Ok(()) };
            if as_table {
                rows.push(facts.table_cells(row.path));
            } else {
                writeln!(out, "{}{}", facts.cells(row.path).join("\t"), facts.target_after("\t"))?;
            }
            Ok(())
        })?;
    }
    if !rows.is_empty() {
        let shown: Vec<usize> = (0..HEADINGS.len())
            .filter(|column| rows.iter().any(|row| row[*column] != "-"))
            .collect();
        let mut table = Table::new();
        table.load_style(presets::NOTHING).set_header(shown.iter().map(|column| HEADINGS[*column]));
        table.add_rows(rows.iter().map(|row| shown.iter().map(|column| &row[*column])));
        for (column, index) in table.column_iter_mut().zip(&shown) {
            column.set_padding((0, 1));
            if matches!(HEADINGS[*index], "links" | "size") {
                column.set_cell_alignment(CellAlignment::Right);
            }
        }
        writeln!(out, "{}", table.trim_fmt())?;
    }
    Ok(())
}

pub(super) fn tree(image: &Inspector, top: NodeIx, out: &mut dyn Write) -> Result<()> {
    let holder =
        if image.survey[top].record.is_dir() { Some(top) } else { image.survey.parent(top) };
    writeln!(out, "{}", escape(&image.survey.path(holder.unwrap_or(top))))?;
    let mut indents: Vec<&str> = Vec::new();
    image.list(top, |row| {
        indents.truncate(row.depth);
        write!(
            out,
            "{}{} {}",
            indents.concat(),
            if row.is_last { "└──" } else { "├──" },
            escape(row.name)
        )?;
        indents.push(if row.is_last { "    " } else { "│   " });
        match row.node.map(|node| Facts::of(image, node)) {
            Some(Facts { kind: FileType::Directory, .. }) => write!(out, "/")?,
            Some(Facts { kind: FileType::File, size: Some(size), .. }) => {
                write!(out, "  ({})", count(size, "byte"))?
            }
            facts => write!(
                out,
                "{}",
                facts.map(|facts| facts.target_after(" -> ")).unwrap_or_default()
            )?,
        }
        Ok(writeln!(out, "{}", if row.damage.is_some() { "  [damaged]" } else { "" })?)
    })
}

pub(super) fn json(image: &Inspector, tops: &[NodeIx], out: &mut dyn Write) -> Result<()> {
    let mut array = json::Array::default();
    tops.iter().try_for_each(|top| image.list(*top, |row| {
        let facts = row.node.map(|node| Facts::of(image, node));
        let mut object = json::with_path(row.path, match &facts {
            Some(Facts { kind, size, mode, links, uid, gid, mtime, .. }) => {
                json!({ "type": kind.word(), "size": size, "mode": mode, "links": links, "uid": uid, "gid": gid, "mtime": mtime })
            }
            None => json!({ "type": null }),
        });
        facts.and_then(|facts| facts.target).into_iter().for_each(|target| json::set_bytes(&mut object, "target", &target));
        row.damage.into_iter().for_each(|damage| object["damage"] = damage.to_string().into());
        Ok(array.push(out, &object)?)
    }))?;
    Ok(array.finish(out)?)
}
