//! A case in the words of a shell. The image is in the working directory, and mounted on `mnt`.

use std::ffi::OsStr;
use std::fmt::Write;
use std::path::Path;

use crate::format::FileType;
use crate::text::hex;
pub use crate::text::quote;
use crate::trial::cases::parent;
use crate::trial::cases::scene::Item;
use crate::trial::cases::step::{Data, Pattern, Route, Step};
use crate::trial::model::Tree;
use crate::trial::play::command::Launch;
use crate::trial::play::stage::Stage;
use crate::trial::terms::Terms;

pub fn digest(bytes: &[u8]) -> String {
    hex(&md5::compute(bytes).0)
}

fn mounted(path: &str) -> String {
    quote(format!("mnt{}", path.trim_end_matches('/')))
}

fn source(data: Data) -> String {
    let len = data.len;
    match data.pattern {
        Pattern::Text(first) => format!("seq {first} 9999999 | head -c {len}"),
        Pattern::Binary(first) => {
            format!(r"seq {first} 9999999 | tr '\n1' '\0\377' | head -c {len}")
        }
        Pattern::Zeros => format!("head -c {len} /dev/zero"),
    }
}

/// `/e7.txt` as `/e`, 7 and `.txt`.
fn numbered(word: &str) -> Option<(&str, u32, &str)> {
    let end = word.rfind(|c: char| c.is_ascii_digit())? + 1;
    let start = word[..end].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    Some((&word[..start], word[start..end].parse().ok()?, &word[end..]))
        .filter(|_| !word.contains(['\'', '<']))
}

/// Joins words, with braces for those that count up.
fn folded(words: &[String]) -> String {
    let follows = |one: &String, other: &String| {
        numbered(one)
            .zip(numbered(other))
            .is_some_and(|((before, number, after), next)| next == (before, number + 1, after))
    };
    let fold = |run: &[String]| match numbered(&run[0]) {
        Some((before, first, after)) if run.len() > 2 => {
            format!("{before}{{{first}..{}}}{after}", first as usize + run.len() - 1)
        }
        _ => run.join(" "),
    };
    words.chunk_by(follows).map(fold).collect::<Vec<_>>().join(" ")
}

fn spec(item: &Item) -> String {
    match item.content {
        None => quote(format!("{}/", item.path)),
        Some(Data { len: 0, .. }) => quote(&item.path),
        Some(data) => format!("{}:<({})", quote(&item.path), source(data)),
    }
}

pub fn mkfs(stage: &Stage, terms: &Terms) -> String {
    let recipe = &stage.recipe;
    let mut line = format!("mkfs -q -t {}", quote(terms.format.to_string()));
    let options = [
        ("--size", recipe.size),
        ("--inodes", recipe.inodes.map(u64::from)),
        ("--seed", recipe.scene.scatter),
    ];
    for (option, value) in options {
        let _ = value.map(|value| write!(line, " {option} {value}"));
    }
    // mkfs makes a missing parent when it gets to the first thing in it.
    let items = &recipe.scene.items;
    let is_implied =
        |at: usize| items.get(at + 1).is_some_and(|next| parent(&next.path) == items[at].path);
    let specs: Vec<String> =
        (0..items.len()).filter(|at| !is_implied(*at)).map(|at| spec(&items[at])).collect();
    format!("{line} {} {}", terms.course.image_name, folded(&specs)).trim_end().into()
}

pub fn setup(stage: &Stage, terms: &Terms) -> Vec<String> {
    let image = terms.course.image_name;
    if stage.recipe.is_zeros {
        return vec![format!("truncate -s {} {image}", stage.image.len)];
    }
    let removed: Vec<String> = stage
        .recipe
        .scene
        .items
        .iter()
        .rev()
        .filter(|item| item.is_removed)
        .map(|item| quote(&item.path))
        .collect();
    let removal = (!removed.is_empty()).then(|| {
        format!("rmimg -r -t {} {image} {}", quote(terms.format.to_string()), removed.join(" "))
    });
    [mkfs(stage, terms)].into_iter().chain(removal).collect()
}

pub fn start(launch: &Launch, image: &str, has_threads: bool) -> String {
    let command = launch.command(image.as_ref(), "mnt".as_ref(), has_threads);
    let here = std::env::current_dir().unwrap_or_default();
    let as_typed = |word: &OsStr| match Path::new(word).strip_prefix(&here) {
        Ok(rest) if Path::new(word).is_absolute() => quote(Path::new(".").join(rest)),
        _ => quote(word),
    };
    let words: Vec<String> =
        [command.get_program()].into_iter().chain(command.get_args()).map(as_typed).collect();
    words.join(" ")
}

/// What `stat` is asked to print, and what it should.
fn stat_fields(path: &str, tree: &Tree) -> Vec<(&'static str, String)> {
    let Some(node) = tree.get(path) else { return vec![("%F", String::new())] };
    let size = tree.size(path);
    let mut fields = match node.body.kind() {
        FileType::Directory => vec![("%F", "directory".into())],
        _ if size == 0 => vec![("%F", "regular empty file".into())],
        _ => vec![("%F", "regular file".into()), ("%s", size.to_string())],
    };
    fields.extend(node.mode.map(|mode| ("%a", format!("{mode:o}"))));
    fields.extend(
        Some(tree.links(path)).filter(|links| *links > 1).map(|links| ("%h", links.to_string())),
    );
    fields
}

fn is_symlink(path: &str, tree: &Tree) -> bool {
    tree.get(path).is_some_and(|node| node.body.kind() == FileType::Symlink)
}

/// `tree` is the model before the step.
pub fn command(step: &Step, tree: &Tree) -> String {
    let path = mounted(step.path());
    let direct = |route: &Route| if *route == Route::Direct { ",direct" } else { "" };
    match step {
        Step::Remount => "# unmount, and start the driver again".into(),
        Step::Stat(name) if is_symlink(name, tree) => format!("readlink -v {path}"),
        Step::Stat(name) => {
            let fields: Vec<&str> =
                stat_fields(name, tree).into_iter().map(|(field, _)| field).collect();
            format!("stat -c {} {path}", quote(fields.join(", ")))
        }
        Step::List(_) => format!("ls -A {path}"),
        Step::Read { range: None, .. } => format!("md5sum <{path}"),
        Step::Read { range: Some(range), route, .. } => {
            let len = range.end - range.start;
            format!(
                "dd if={path} skip={} bs={len} count=1 iflag=skip_bytes{} status=none | md5sum",
                range.start,
                direct(route)
            )
        }
        Step::Race(paths) => {
            let paths: Vec<String> = paths.iter().map(|path| mounted(path)).collect();
            format!(
                "(for job in {{1..6}}; do for round in {{1..40}}; do md5sum {}; done & done; wait) 2>&1 | sort -u",
                paths.join(" ")
            )
        }
        Step::Mkdir(_) => format!("mkdir {path}"),
        Step::Rmdir(_) => format!("rmdir {path}"),
        Step::Create(_) => format!(": >{path}"),
        Step::Unlink(_) => format!("unlink {path}"),
        Step::Truncate { size, .. } => format!("truncate -s {size} {path}"),
        Step::Write { offset, data, route, .. } => format!(
            "{} | dd of={path} seek={offset} bs={} iflag=fullblock oflag=seek_bytes{} conv=notrunc status=none",
            source(*data),
            data.len,
            direct(route)
        ),
        Step::Rename { from, .. } => format!("mv -T {} {path}", mounted(from)),
        Step::Link { from, .. } => format!("link {} {path}", mounted(from)),
        Step::Symlink { target, .. } => format!("ln -sT {} {path}", quote(target)),
        Step::Chmod { mode, .. } => format!("chmod {mode:o} {path}"),
    }
}

/// What the [`command`] of a look prints in the C locale, without the last line end.
pub fn output(step: &Step, tree: &Tree) -> Option<String> {
    let path = step.path();
    let content = |path: &str| tree.get(path).map(|node| node.body.bytes());
    Some(match step {
        Step::Stat(_) if is_symlink(path, tree) => String::from_utf8_lossy(content(path)?).into(),
        Step::Stat(_) => {
            let values: Vec<String> =
                stat_fields(path, tree).into_iter().map(|(_, value)| value).collect();
            tree.get(path).map(|_| values.join(", "))?
        }
        Step::List(_) => tree.names_in(path).collect::<Vec<_>>().join("\n"),
        Step::Read { range, .. } => {
            let size = tree.size(path);
            let range = range.clone().unwrap_or(0..size);
            format!(
                "{}  -",
                digest(
                    &content(path)?[range.start.min(size) as usize..range.end.min(size) as usize]
                )
            )
        }
        Step::Race(paths) => {
            let line = |path: &String| Some(format!("{}  mnt{path}", digest(content(path)?)));
            let mut lines: Vec<String> = paths.iter().filter_map(line).collect();
            lines.sort_unstable();
            lines.join("\n")
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn bash(script: &str) -> Vec<u8> {
        std::process::Command::new("bash").args(["-c", script]).output().unwrap().stdout
    }

    #[test]
    fn bash_reads_a_quoted_word_back() {
        for word in [
            "",
            "plain",
            "a b",
            "it's",
            "it's $HOME",
            "'\\",
            "tr '\\n1'",
            "\x1b[2J\n'\\",
            "é\u{202e}",
            "{a,b}",
        ] {
            assert_eq!(bash(&format!("printf %s {}", quote(word))), word.as_bytes());
            assert!(!quote(word).contains(crate::text::is_unprintable));
        }
    }

    #[test]
    fn the_shell_makes_the_same_bytes() {
        let text = Data::text(899, 70_001);
        for data in [text, text.binary(), Data { len: 9, pattern: Pattern::Zeros }] {
            assert_eq!(bash(&source(data)), data.bytes());
        }
    }

    #[test]
    fn folded_words_expand_to_themselves() {
        let words = ["/d/", "/d/e8.txt", "/d/e9.txt", "/d/e10.txt", "/d/e12.txt", "/x1/", "/x2/"]
            .map(String::from);
        assert_eq!(folded(&words), "/d/ /d/e{8..10}.txt /d/e12.txt /x1/ /x2/");
        assert_eq!(bash(&format!("echo -n {}", folded(&words))), words.join(" ").as_bytes());
    }
}
