//! A case as lines of text, with tabs between the fields.
//!
//! The file may have been changed by anyone. So a path that could leave the mount, or a size that
//! no case has, makes a line unreadable.

use crate::trial::case::Case;
use crate::trial::fixture::{FixtureItem, Room};
use crate::trial::operation::{Data, Operation, Pattern, Route};

const LONGEST_PATH: usize = 4000;
const MOST_BYTES: u64 = 16 << 20;

fn data_fields(Data { len, pattern }: Data) -> String {
    match pattern {
        Pattern::Text(first) => format!("{len}\ttext\t{first}"),
        Pattern::Binary(first) => format!("{len}\tbinary\t{first}"),
        Pattern::Zeros => format!("{len}\tzeros\t0"),
    }
}

fn operation_line(operation: &Operation) -> String {
    use Operation::*;
    let path = operation.path();
    let line = match operation {
        Stat(_) => format!("stat\t{path}"),
        List(_) => format!("list\t{path}"),
        Read { range: None, .. } => format!("read\t{path}"),
        Read { range: Some(range), .. } => format!("read\t{path}\t{}\t{}", range.start, range.end),
        ReadLink(_) => format!("readlink\t{path}"),
        Mkdir(_) => format!("mkdir\t{path}"),
        Rmdir(_) => format!("rmdir\t{path}"),
        Create(_) => format!("create\t{path}"),
        Unlink(_) => format!("unlink\t{path}"),
        Truncate { size, .. } => format!("truncate\t{path}\t{size}"),
        Write { offset, data, .. } => format!("write\t{path}\t{offset}\t{}", data_fields(*data)),
        Rename { from, .. } => format!("rename\t{path}\t{from}"),
        Link { from, .. } => format!("link\t{path}\t{from}"),
        Symlink { target, .. } => format!("symlink\t{path}\t{target}"),
        Chmod { mode, .. } => format!("chmod\t{path}\t{mode}"),
        Race(paths) => format!("race\t{}", paths.join("\t")),
        FillAndEmpty { len, .. } => format!("fill\t{path}\t{len}"),
        Remount => "remount\t/".into(),
    };
    if operation.is_direct() { format!("direct\t{line}") } else { line }
}

pub fn lines(case: &Case) -> Vec<String> {
    let fixture = &case.fixture;
    let items = fixture.items.iter().map(|FixtureItem { path, content, is_removed }| {
        let content = content.map_or(String::new(), |data| format!("\t{}", data_fields(data)));
        format!("{}\t{path}{content}", if *is_removed { "removed" } else { "item" })
    });
    let room = match fixture.room {
        Room::Plenty => None,
        Room::Blocks(free) => Some(format!("free-blocks\t{free}")),
        Room::Inodes(free) => Some(format!("free-inodes\t{free}")),
    };
    let scatter = fixture.scatter.map(|seed| format!("scatter\t{seed}"));
    let short = fixture.is_short.then(|| "short".into());
    items
        .chain(room)
        .chain(scatter)
        .chain(short)
        .chain(case.operations.iter().map(operation_line))
        .collect()
}

fn path(field: &str) -> Option<String> {
    let is_name = |name: &str| !["", ".", ".."].contains(&name);
    let is_plain =
        field.len() <= LONGEST_PATH && field.bytes().all(|byte| (b' '..=b'~').contains(&byte));
    let is_inside = field == "/" || field.strip_prefix('/')?.split('/').all(is_name);
    (is_plain && is_inside).then(|| field.into())
}

fn size(field: &str) -> Option<u64> {
    field.parse().ok().filter(|size| *size <= MOST_BYTES)
}

fn data(fields: &[&str]) -> Option<Data> {
    let [len, kind, first] = *fields else { return None };
    let pattern = match kind {
        "text" => Pattern::Text(first.parse().ok()?),
        "binary" => Pattern::Binary(first.parse().ok()?),
        "zeros" => Pattern::Zeros,
        _ => return None,
    };
    Some(Data { len: size(len)?, pattern })
}

fn operation(fields: &[&str]) -> Option<Operation> {
    use Operation::*;
    let (name, own, rest) = match fields {
        ["direct", rest @ ..] if rest.first() != Some(&"direct") => {
            return Some(operation(rest)?.by(Route::Direct));
        }
        ["race", paths @ ..] => {
            return paths.iter().take(9).map(|one| path(one)).collect::<Option<_>>().map(Race);
        }
        [name, own, rest @ ..] => (*name, path(own)?, rest),
        _ => return None,
    };
    Some(match (name, rest) {
        ("stat", []) => Stat(own),
        ("list", []) => List(own),
        ("read", []) => Operation::read(&own),
        ("read", [start, end]) => {
            Read { path: own, range: Some(size(start)?..size(end)?), route: Route::Cached }
        }
        ("readlink", []) => ReadLink(own),
        ("mkdir", []) => Mkdir(own),
        ("rmdir", []) => Rmdir(own),
        ("create", []) => Create(own),
        ("unlink", []) => Unlink(own),
        ("truncate", [size]) => Truncate { path: own, size: size.parse().ok()? },
        ("write", [offset, rest @ ..]) => Operation::write(&own, size(offset)?, data(rest)?),
        ("rename", [from]) => Rename { from: path(from)?, path: own },
        ("link", [from]) => Link { from: path(from)?, path: own },
        ("symlink", [target]) => {
            Symlink { target: path(&format!("/{target}"))?[1..].into(), path: own }
        }
        ("chmod", [mode]) => Chmod { path: own, mode: mode.parse::<u32>().ok()? & 0o777 },
        ("fill", [len]) if ["/z#", "/d/z#"].contains(&own.trim_end_matches(".txt")) => {
            FillAndEmpty { path: own, len: size(len)? }
        }
        ("remount", []) => Remount,
        _ => return None,
    })
}

/// Adds what one line says to a case. None if the line cannot be read.
pub fn add_line(case: &mut Case, fields: &[&str]) -> Option<()> {
    let fixture = &mut case.fixture;
    match fields {
        [kind @ ("item" | "removed"), own, rest @ ..] => {
            let content = if rest.is_empty() { None } else { Some(data(rest)?) };
            fixture.items.push(FixtureItem {
                path: path(own)?,
                content,
                is_removed: *kind == "removed",
            });
        }
        ["free-blocks", free] => fixture.room = Room::Blocks(size(free)?),
        ["free-inodes", free] => fixture.room = Room::Inodes(size(free)?),
        ["scatter", seed] => fixture.scatter = Some(seed.parse().ok()?),
        ["short"] => fixture.is_short = true,
        _ => case.operations.push(operation(fields)?),
    }
    Some(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::cases::{edge, random};
    use crate::trial::image::requirements_of;

    fn read(lines: &[String]) -> Option<Case> {
        let mut case = Case::default();
        for line in lines {
            add_line(&mut case, &line.split('\t').collect::<Vec<_>>())?;
        }
        Some(case)
    }

    #[test]
    fn every_case_reads_back() {
        let requirements = requirements_of("lard");
        let random = (0..50).map(|number| random::case(&requirements, true, 1, number));
        let fill = Case::of([Operation::FillAndEmpty { path: "/d/z#.txt".into(), len: 9 }]);
        for case in edge::cases(&requirements)
            .into_iter()
            .chain(edge::race(&requirements))
            .chain(random)
            .chain([fill])
        {
            assert_eq!(read(&lines(&case)), Some(case));
        }
    }

    #[test]
    fn no_line_leads_out_of_the_mount_or_asks_for_a_huge_write() {
        for line in [
            "unlink\t/../x",
            "unlink\t//etc/x",
            "unlink\tx",
            "symlink\t/s\t/etc",
            "symlink\t/s\t../x",
            "write\t/f\t0\t99999999999\ttext\t1",
        ] {
            assert_eq!(read(&[line.into()]), None, "{line}");
        }
    }
}
