//! Operations as shell commands. The driver's working folder is the current one, with the mount on `mnt`.

use std::ffi::OsStr;
use std::ops::Range;
use std::path::Path;

use super::mount::command::{DriverCommand, MOUNT_POINT};
pub use crate::text::quote;
use crate::trial::shared::case::data::{Data, Pattern};
use crate::trial::shared::case::everyday::GIVEN_MTIME;
use crate::trial::shared::case::operation::{
    Descriptor, FILL_NUMBERS, FIRST_ROUND, GIVEN_ATIME, OpenMode, Operation, PIECE, RACE_ROUNDS,
    RACE_STATS, RACERS, Route, TOP_UP,
};
use crate::trial::shared::model::symptom::{Mismatch, Symptom};
use crate::trial::shared::system::StartMode;

/// It asks the driver, where a plain stat might get the kernel's cached answer.
pub const STAT: &str = "stat --cached=never";

pub fn mounted(path: &str) -> String {
    quote(format!("{MOUNT_POINT}{}", path.trim_end_matches('/')))
}

/// A command that prints the data.
pub fn source(data: Data) -> String {
    let len = data.len;
    match data.pattern {
        Pattern::Text(first) => format!("seq {first} 9999999 | head -c {len}"),
        Pattern::Binary(first) => {
            format!(r"seq {first} 9999999 | tr '\n1' '\0\377' | head -c {len}")
        }
        Pattern::Zeros => format!("head -c {len} /dev/zero"),
    }
}

/// The same, with a short text written out.
pub fn plain_source(data: Data) -> String {
    let text = String::from_utf8_lossy(&Data { len: data.len.min(8), ..data }.bytes()).into_owned();
    let is_number = |text: &str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_digit());
    match text.strip_suffix('\n') {
        _ if data.len != text.len() as u64 => source(data),
        Some(line) if is_number(line) => format!("echo {line}"),
        None if is_number(&text) => format!("printf {text}"),
        _ => source(data),
    }
}

/// `/e7.txt` as `/e`, 7 and `.txt`.
fn numbered(word: &str) -> Option<(&str, u32, &str)> {
    if word.contains(['\'', '<']) {
        return None;
    }
    let end = word.rfind(|c: char| c.is_ascii_digit())? + 1;
    let start = word[..end].trim_end_matches(|c: char| c.is_ascii_digit()).len();
    Some((&word[..start], word[start..end].parse().ok()?, &word[end..]))
}

/// Joins words, with braces for those that count up.
pub fn with_braces(words: &[String]) -> String {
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

/// The command that starts the driver, with paths as the user would type them.
pub fn start(driver: &DriverCommand, mode: StartMode) -> String {
    let here = std::env::current_dir().unwrap_or_default();
    start_with(driver, mode, |word| match Path::new(word).strip_prefix(&here) {
        Ok(rest) if Path::new(word).is_absolute() => quote(Path::new(".").join(rest)),
        _ => quote(word),
    })
}

/// The same for a shell in another folder.
pub fn start_elsewhere(driver: &DriverCommand, mode: StartMode) -> String {
    start_with(driver, mode, |word| quote(word))
}

fn start_with(driver: &DriverCommand, mode: StartMode, show: impl Fn(&OsStr) -> String) -> String {
    let words = driver.words(Path::new(""), mode).into_iter().map(|word| show(&word));
    let input = driver.input.iter().map(|line| format!("<<<{}", quote(line)));
    words.chain(input).collect::<Vec<_>>().join(" ")
}

fn write(data: Data, path: &str, offset: u64, route: Route) -> String {
    let source = source(data);
    let direct = match route {
        Route::Append | Route::Killed(_) => return format!("{source} >>{path}"),
        Route::Held(Descriptor(number)) => return format!("{source} >&{number}"),
        Route::Direct => ",direct",
        Route::Cached => "",
    };
    format!(
        "{source} | dd of={path} seek={offset} bs={} iflag=fullblock oflag=seek_bytes{direct} conv=notrunc status=none",
        data.len.min(PIECE)
    )
}

fn read(path: &str, range: &Range<u64>, route: Route) -> String {
    let (skip, len) = (range.start, range.end - range.start);
    let direct = match route {
        Route::Held(Descriptor(number)) => {
            return format!("dd bs={len} count=1 status=none <&{number} | md5sum");
        }
        Route::Direct => ",direct",
        Route::Cached | Route::Append | Route::Killed(_) => "",
    };
    format!(
        "dd if={path} skip={skip} bs={len} count=1 iflag=skip_bytes{direct} status=none | md5sum"
    )
}

/// It prints only the field in which the `mismatch` lies. A block count and the time of a write
/// differ from one filesystem to the next, so of those it prints whether they are right.
fn stat(path: &str, mismatch: Option<Mismatch>) -> String {
    let field = match mismatch {
        Some(Mismatch::TooLong | Mismatch::TooShort) => "%s",
        Some(Mismatch::Mode) => "%a",
        Some(Mismatch::Links) => "%h",
        Some(Mismatch::SwappedTime) => {
            return format!("echo swapped: $(($({STAT} -c %Y {path}) == {GIVEN_ATIME}))");
        }
        Some(Mismatch::OldTime) => {
            return format!("echo unchanged: $(($({STAT} -c %Y {path}) == {GIVEN_MTIME}))");
        }
        Some(Mismatch::Blocks) => {
            let rule = "%b && (%b < %s / 1024 || %b > %s / 64 + 512)";
            return format!("echo wrong unit: $(($({STAT} -c '{rule}' {path})))");
        }
        _ => "%F",
    };
    format!("{STAT} -c {field} {path}")
}

fn rounds(pattern: &str, len: Option<u64>, count: u64) -> String {
    let path = format!("{MOUNT_POINT}{}", pattern.replace('#', "$n"));
    let round = match len {
        None => format!("mkdir {path} && rmdir {path}"),
        Some(len) => format!("printf %{len}s >{path} && unlink {path}"),
    };
    format!("for n in {{{FIRST_ROUND}..{}}}; do {round} || break; done", FIRST_ROUND + count - 1)
}

fn fill_and_empty(pattern: &str, len: u64) -> String {
    let [file, all] =
        ["$n", "*"].map(|part| format!("{MOUNT_POINT}{}", pattern.replace('#', part)));
    let (pieces, piece) = TOP_UP;
    let (fill, count) = match len {
        0 => (String::new(), format!("ls -d {all} | wc -l")),
        _ => (
            format!(
                "yes | head -c {len} >>{file} || {{ for _ in {{1..{pieces}}}; do \
                 yes | head -c {piece} >>{file} || break; done; break; }}; "
            ),
            format!("cat {all} | wc -c"),
        ),
    };
    let Range { start, end } = FILL_NUMBERS;
    format!(
        "(for n in {{{start}..{}}}; do true >{file} || break; {fill}done; {count}; rm -f {all}) 2>/dev/null",
        end - 1
    )
}

/// With the `symptom` that it has to show, if any.
pub fn command(operation: &Operation, symptom: Option<&Symptom>) -> String {
    use Operation::*;
    let path = mounted(operation.path());
    match operation {
        Remount => "# unmount, and start the driver again".into(),
        Stat(_) | FullStat(_) => stat(&path, symptom.and_then(Symptom::mismatch)),
        List(_) => format!("ls -A {path}"),
        ListTypes(_) => format!("ls -A --file-type {path}"),
        ReadLink(_) => format!("readlink -v {path}"),
        Read { range: None, .. } => format!("md5sum <{path}"),
        Read { range: Some(range), route, .. } => read(&path, range, *route),
        Access { is_write: true, .. } => format!("test -w {path}"),
        Access { .. } => format!("test -r {path} && {{ test ! -d {path} || (cd {path}); }}"),
        Open { descriptor: Descriptor(number), mode, .. } => {
            let sign = match mode {
                OpenMode::Read => "<",
                OpenMode::Append => ">>",
                OpenMode::ReadWrite => "<>",
                OpenMode::New | OpenMode::Truncate => ">",
            };
            format!("exec {number}{sign}{path}")
        }
        // A shell does not say that a close has failed, and dd does.
        Close { descriptor: Descriptor(number), .. }
            if matches!(symptom, Some(Symptom::Refused(_) | Symptom::BadReturnValue(_))) =>
        {
            format!("dd count=0 status=none <&{number}")
        }
        Close { descriptor: Descriptor(number), .. } => format!("exec {number}>&-"),
        Fsync(_) => format!("sync {path}"),
        Touch(_) => format!(
            "touch -d @{GIVEN_MTIME} times; touch -a -d @{GIVEN_ATIME} times; touch -c -r times {path}"
        ),
        Rounds { path, len, count } => rounds(path, *len, *count),
        Command { command, from, data, .. } => {
            let text = String::from_utf8_lossy(&data.bytes()).trim_end().to_owned();
            let line = command.line().replace("{time}", &GIVEN_MTIME.to_string());
            line.replace("{text}", &quote(text))
                .replace("{from}", &mounted(from))
                .replace("{path}", &path)
        }
        Race(paths) => {
            let paths = paths.iter().map(|path| mounted(path)).collect::<Vec<_>>().join(" ");
            format!(
                "(for job in {{1..{RACERS}}}; do for round in {{1..{RACE_ROUNDS}}}; do \
                 {STAT} -c '%s %n' $(yes {paths} | head -n {RACE_STATS}) 2>&1 | sort -u; md5sum {paths}; \
                 done & done; wait) 2>&1 | sort -u"
            )
        }
        FillAndEmpty { path, len } => fill_and_empty(path, *len),
        Mkdir(_) => format!("mkdir {path}"),
        Rmdir(_) => format!("rmdir {path}"),
        Create(_) => format!(": >{path}"),
        Unlink(_) => format!("unlink {path}"),
        Truncate { size, .. } => format!("truncate -s {size} {path}"),
        Write { offset, data, route, .. } => write(*data, &path, *offset, *route),
        Rename { from, .. } => format!("mv -T {} {path}", mounted(from)),
        Link { from, .. } => format!("link {} {path}", mounted(from)),
        Symlink { target, .. } => format!("ln -sT {} {path}", quote(target)),
        Chmod { mode, .. } => format!("chmod {mode:o} {path}"),
    }
}

/// Joins commands that differ only in the number of a series into a loop. Each result comes with
/// the range of the commands that it stands for.
pub fn with_loops(commands: &[String]) -> Vec<(String, Range<usize>)> {
    const FEWEST_ROUNDS: usize = 4;
    let loop_at = |start: usize, width: usize| {
        let rounds = || commands[start..].chunks_exact(width).map(|round| round.join("; "));
        let first = rounds().next()?;
        let letter = first.match_indices("/e").chain(first.match_indices("/d")).map(|(at, _)| at);
        let digits = |at: usize| first[at + 2..].split(|c: char| !c.is_ascii_digit()).next();
        let (at, number) =
            letter.into_iter().find_map(|at| Some((at, digits(at)?.parse::<usize>().ok()?)))?;
        let body = first
            .replace(
                &format!("{}{number}", &first[at..at + 2]),
                &format!("{}${{n}}", &first[at..at + 2]),
            )
            .replace(&format!("seq {number}000 "), "seq ${n}000 ");
        let is_round =
            |(round, n): &(String, usize)| *round == body.replace("${n}", &n.to_string());
        let count = rounds().zip(number..).take_while(is_round).count();
        let text = format!("for n in {{{number}..{}}}; do {body}; done", number + count - 1);
        (count >= FEWEST_ROUNDS && !body.contains('\''))
            .then(|| (text, start..start + count * width))
    };
    let mut folded = Vec::new();
    let mut start = 0;
    while start < commands.len() {
        let found = loop_at(start, 1).or_else(|| loop_at(start, 2));
        let (text, range) = found.unwrap_or_else(|| (commands[start].clone(), start..start + 1));
        start = range.end;
        folded.push((text, range));
    }
    folded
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
            for short in (1..10).map(|len| Data { len, ..data }) {
                assert_eq!(bash(&plain_source(short)), short.bytes());
            }
        }
    }

    #[test]
    fn folded_words_expand_to_themselves() {
        let words = ["/d/", "/d/e8.txt", "/d/e9.txt", "/d/e10.txt", "/d/e12.txt", "/x1/", "/x2/"]
            .map(String::from);
        assert_eq!(with_braces(&words), "/d/ /d/e{8..10}.txt /d/e12.txt /x1/ /x2/");
        assert_eq!(bash(&format!("echo -n {}", with_braces(&words))), words.join(" ").as_bytes());
    }

    #[test]
    fn a_loop_runs_the_commands_that_it_stands_for() {
        let mut commands: Vec<String> = (100..105)
            .flat_map(|n| [format!("echo /d10/e{n}"), format!("echo seq {n}000 1")])
            .collect();
        commands.push("echo /d10/e107".into());
        let folded = with_loops(&commands);
        assert_eq!(folded.iter().map(|(_, range)| range.len()).collect::<Vec<_>>(), [10, 1]);
        assert_eq!(bash(&folded[0].0), bash(&commands[..10].join("\n")));
    }
}
