//! The listing, as columns, as a tree and as JSON.

use std::fmt::{self, Display};
use std::io::{self, IsTerminal, Result, Write};

use chalkfs::cli::{count, format_utc, json};
use chalkfs::inspect::{Entry, Listing};
use chalkfs::{FileType, Metadata, escape};
use comfy_table::{CellAlignment, Table, presets};
use serde_json::json;
use time::UtcDateTime;

const COLUMNS: [(&str, CellAlignment); 7] = [
    ("", CellAlignment::Left),
    ("mode", CellAlignment::Left),
    ("links", CellAlignment::Right),
    ("owner", CellAlignment::Left),
    ("size", CellAlignment::Right),
    ("modified (UTC)", CellAlignment::Left),
    ("path", CellAlignment::Left),
];
/// A table is laid out in memory, so a longer listing is printed as it is in a pipe.
const MOST_TABLE_ROWS: usize = 20_000;
/// Stands for what the format does not store.
const DASH: &str = "-";

type Entries<'a, 'image> = &'a mut dyn Iterator<Item = Entry<'image>>;
type TableRow = [Option<String>; COLUMNS.len()];

struct OrDash<T>(Option<T>);

impl<T: Display> Display for OrDash<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0 {
            Some(value) => value.fmt(out),
            None => out.write_str(DASH),
        }
    }
}

fn size(metadata: &Metadata) -> Option<u64> {
    (!metadata.is_dir()).then(|| metadata.len())
}

/// A symlink's target, or a device's numbers.
fn target_after(separator: &str, entry: &Entry) -> String {
    let numbers = || entry.metadata()?.device().map(|(major, minor)| format!("{major},{minor}"));
    let target = entry.target().map(|target| escape(&target).into_owned()).or_else(numbers);
    target.map(|target| format!("{separator}{target}")).unwrap_or_default()
}

fn letter(metadata: &Metadata) -> &'static str {
    match metadata.file_type() {
        FileType::Directory => "d",
        FileType::Symlink => "l",
        FileType::Device => "c",
        _ => "f",
    }
}

fn mode(metadata: &Metadata) -> Option<String> {
    metadata.mode().map(|mode| format!("{mode:04o}"))
}

fn write_line(entry: &Entry, metadata: &Metadata, out: &mut dyn Write) -> Result<()> {
    let (uid, gid) = metadata.owner().unzip();
    writeln!(
        out,
        "{}\t{}\t{}\t{}\t{}\t{}\t{}\t{}{}",
        letter(metadata),
        OrDash(mode(metadata)),
        OrDash(entry.stored_links()),
        OrDash(uid),
        OrDash(gid),
        OrDash(size(metadata)),
        OrDash(metadata.mtime().map(format_utc)),
        escape(entry.path()),
        target_after("\t", entry)
    )
}

/// A time outside the calendar stays a bare number.
fn to_the_minute(seconds: i64) -> String {
    match UtcDateTime::from_unix_timestamp(seconds) {
        Ok(time) => format!("{} {:02}:{:02}", time.date(), time.hour(), time.minute()),
        Err(_) => seconds.to_string(),
    }
}

/// Narrower, for people: times to the minute, and link counts only for a file with several names.
fn table_row(entry: &Entry, metadata: &Metadata) -> TableRow {
    let links = entry.stored_links().filter(|links| *links > 1 && !metadata.is_dir());
    [
        Some(letter(metadata).into()),
        mode(metadata),
        links.map(|links| links.to_string()),
        metadata.owner().map(|(uid, gid)| format!("{uid}:{gid}")),
        size(metadata).map(|size| size.to_string()),
        metadata.mtime().map(to_the_minute),
        Some(format!("{}{}", escape(entry.path()), target_after(" -> ", entry))),
    ]
}

fn write_table(rows: &[TableRow], out: &mut dyn Write) -> Result<()> {
    let shown: Vec<usize> =
        (0..COLUMNS.len()).filter(|column| rows.iter().any(|row| row[*column].is_some())).collect();
    let mut table = Table::new();
    table.load_style(presets::NOTHING).set_header(shown.iter().map(|column| COLUMNS[*column].0));
    table.add_rows(rows.iter().map(|row| shown.iter().map(|column| OrDash(row[*column].as_ref()))));
    for (column, index) in table.column_iter_mut().zip(&shown) {
        column.set_padding((0, 1));
        column.set_cell_alignment(COLUMNS[*index].1);
    }
    writeln!(out, "{}", table.trim_fmt())
}

pub fn columns(entries: Entries, out: &mut dyn Write) -> Result<()> {
    let mut nodes = entries.filter_map(|entry| Some((entry.metadata()?, entry)));
    let mut first = Vec::new();
    if io::stdout().is_terminal() {
        first.extend(nodes.by_ref().take(MOST_TABLE_ROWS + 1));
    }
    if (1..=MOST_TABLE_ROWS).contains(&first.len()) {
        let rows: Vec<_> =
            first.iter().map(|(metadata, entry)| table_row(entry, metadata)).collect();
        return write_table(&rows, out);
    }
    first
        .into_iter()
        .chain(nodes)
        .try_for_each(|(metadata, entry)| write_line(&entry, &metadata, out))
}

pub fn tree(listing: Listing, out: &mut dyn Write) -> Result<()> {
    writeln!(out, "{}", escape(&listing.directory()))?;
    let mut indents: Vec<&str> = Vec::new();
    for entry in listing {
        indents.truncate(entry.depth());
        let branch = if entry.is_last() { "└──" } else { "├──" };
        let detail = match entry.metadata() {
            Some(metadata) if metadata.is_dir() => "/".into(),
            Some(metadata) if metadata.is_file() => {
                format!("  ({})", count(metadata.len(), "byte"))
            }
            _ => target_after(" -> ", &entry),
        };
        let damage = if entry.damage().is_some() { "  [damaged]" } else { "" };
        writeln!(out, "{}{branch} {}{detail}{damage}", indents.concat(), escape(entry.name()))?;
        indents.push(if entry.is_last() { "    " } else { "│   " });
    }
    Ok(())
}

pub fn json(entries: Entries, out: &mut dyn Write) -> Result<()> {
    let mut array = json::Array::default();
    for entry in entries {
        let facts = match entry.metadata() {
            Some(metadata) => json!({
                "type": metadata.file_type().name(),
                "size": size(&metadata),
                "mode": metadata.mode(),
                "links": entry.stored_links(),
                "uid": metadata.owner().map(|(uid, _)| uid),
                "gid": metadata.owner().map(|(_, gid)| gid),
                "mtime": metadata.mtime(),
            }),
            None => json!({ "type": null }),
        };
        let mut object = json::with_path(entry.path(), facts);
        if let Some(target) = entry.target() {
            json::set_path(&mut object, "target", &target);
        }
        if let Some((major, minor)) = entry.metadata().and_then(|metadata| metadata.device()) {
            object["major"] = major.into();
            object["minor"] = minor.into();
        }
        if let Some(damage) = entry.damage() {
            object["damage"] = damage.to_string().into();
        }
        array.push(out, &object)?;
    }
    array.finish(out)
}
