//! The commands of a report, in the plainest form that shows the same. Its script has the exact ones.

use super::script;
use crate::trial::driver::shell::{self, STAT, mounted, plain_source};
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::operation::{Operation, PIECE, Route};
use crate::trial::shared::case::path::is_within;
use crate::trial::shared::model::symptom::{Mismatch, WrongEntry};
use crate::trial::shared::runner::Failure;
use crate::trial::shared::search::{Confirmed, Redirection};

/// Without options, dd makes one write of so many bytes at most.
const DD_BLOCK: u64 = 512;
/// A longer file is not printed.
const MOST_PRINTED: u64 = 64;

/// With a Remount for each place where the driver starts again, as that takes several lines.
pub enum Step {
    Command(String),
    Remount,
}

fn write(path: &str, offset: u64, data: Data) -> String {
    let mut options = match data.len {
        1 if offset > 0 => " bs=1".into(),
        ..=DD_BLOCK => String::new(),
        len => format!(" bs={} iflag=fullblock", len.min(PIECE)),
    };
    if offset > 0 {
        let in_bytes = if data.len > 1 { " oflag=seek_bytes" } else { "" };
        options += &format!(" seek={offset}{in_bytes}");
    }
    format!("{} | dd of={path}{options} conv=notrunc", plain_source(data))
}

/// What follows a command that prints content, to show what is wrong with that. The content starts
/// at byte `start` of its file.
pub fn viewer(wrong: Option<&WrongEntry>, start: u64) -> Option<String> {
    Some(match (wrong?.mismatch, wrong?.byte.map(|byte| byte - start)) {
        (Mismatch::TooLong | Mismatch::TooShort, _) => " | wc -c".into(),
        (_, Some(0)) => " | od -c -N 12".into(),
        (_, byte) => format!(" | od -c -A d -j {} -N 12", byte?),
    })
}

/// Whether the kernel cannot answer a stat from its cache: it has not met the path since the mount,
/// or the last operation on it has brought or dropped its status.
fn is_status_fresh(before: &[&Operation], path: &str) -> bool {
    let since_mount = before.iter().rev().take_while(|one| ***one != Operation::Remount);
    let mut since_mount = since_mount.enumerate();
    let touches =
        |one: &Operation| one.is_loop() || one.paths().iter().any(|own| is_within(own, path));
    match since_mount.find(|(_, one)| touches(one)) {
        None => path != "/",
        Some((
            0,
            Operation::Write { path: own, .. } | Operation::Unlink(own) | Operation::Rmdir(own),
        )) => own == path,
        Some(_) => false,
    }
}

fn command(failure: &Failure, at: usize, exact: String) -> String {
    use Operation::*;
    let operation = &failure.executed[at].operation;
    let (path, is_last) = (mounted(operation.path()), at + 1 == failure.executed.len());
    let wrong = failure
        .discrepancy
        .wrong_entry
        .as_deref()
        .filter(|wrong| is_last && wrong.path == operation.path());
    let before: Vec<&Operation> = failure.executed[..at].iter().map(|one| &one.operation).collect();
    match operation {
        Write { offset, data, route: Route::Cached, .. } => write(&path, *offset, *data),
        Write { data, .. } => exact.replacen(&shell::source(*data), &plain_source(*data), 1),
        Read { path: own, range, route } => {
            let content = failure.model.content(own);
            let is_short_text = content.len() as u64 <= MOST_PRINTED && !content.contains(&0);
            let start = range.as_ref().map_or(0, |range| range.start);
            let is_placed = !matches!(route, Route::Held(_));
            let viewer = viewer(wrong.filter(|_| is_placed), start);
            let viewer = viewer.unwrap_or(if is_short_text { "" } else { " | wc -c" }.into());
            match range {
                None => format!("cat {path}{viewer}"),
                Some(_) if is_placed || wrong.is_none() => exact.replace(" | md5sum", &viewer),
                Some(_) => exact.replace("md5sum", "od -c"),
            }
        }
        Stat(own) | FullStat(own) if is_status_fresh(&before, own) => exact.replace(STAT, "stat"),
        Access { .. } => format!("{exact} || echo 'access is refused'"),
        Unlink(_) => format!("rm {path}"),
        Link { from, .. } => format!("ln {} {path}", mounted(from)),
        _ => exact,
    }
}

/// The writes of a loop start at 0, so dd needs none of its options for an offset.
fn plain_loop(exact: &str) -> String {
    let all_at_start = exact.matches(" seek=").count() == exact.matches(" seek=0 ").count();
    let needless = [" seek=0", " oflag=seek_bytes", " status=none"];
    let needless = needless.iter().filter(|_| all_at_start && !exact.contains(",direct"));
    needless.fold(exact.into(), |line, option| line.replace(option, ""))
}

pub fn steps(confirmed: &Confirmed) -> Vec<Step> {
    let failure = &confirmed.replay;
    let mut steps = Vec::new();
    let mut last_was_alone = false;
    for (exact, range) in script::commands(confirmed) {
        let at = range.start;
        let redirection = confirmed.redirections.get(at).copied().flatten();
        let step = match (&failure.executed[at].operation, redirection) {
            _ if range.len() > 1 => Step::Command(plain_loop(&exact)),
            (Operation::Remount, _) => Step::Remount,
            (Operation::Write { path, data, .. }, Some(redirection)) => {
                let sign = if redirection == Redirection::New { ">" } else { ">>" };
                // A create at the end of a loop has to stay, and then the file is only appended to.
                let sign = if sign == ">" && !last_was_alone { ">>" } else { sign };
                steps.truncate(steps.len() - usize::from(sign == ">"));
                Step::Command(format!("{} {sign}{}", plain_source(*data), mounted(path)))
            }
            _ => Step::Command(command(failure, at, exact)),
        };
        steps.push(step);
        last_was_alone = range.len() == 1;
    }
    steps
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dd_puts_the_same_bytes_in_the_same_place() {
        let folder = tempfile::tempdir().unwrap();
        for (offset, len) in [(0, 1), (5, 1), (0, 9), (5, 512), (700, 513), (3, 200_000)] {
            let data = Data::text(1, len);
            let line = format!("head -c 2000 /dev/zero >f; {}; cat f", write("f", offset, data));
            let mut bash = std::process::Command::new("bash");
            let found = bash.args(["-c", &line]).current_dir(&folder).output().unwrap().stdout;
            let mut expected = [vec![0; offset as usize], data.bytes()].concat();
            expected.resize(expected.len().max(2000), 0);
            assert!(found == expected, "{line}");
        }
    }

    #[test]
    fn a_stat_skips_the_cache_unless_that_has_nothing_old() {
        let [create, other] = ["/f", "/g"].map(|path| Operation::Create(path.into()));
        let write = Operation::write("/f", 0, Data::text(0, 1));
        assert!(is_status_fresh(&[&other], "/f") && is_status_fresh(&[&create, &write], "/f"));
        assert!(is_status_fresh(&[&create, &Operation::Remount], "/f"));
        assert!(!is_status_fresh(&[&create, &write, &other], "/f") && !is_status_fresh(&[], "/"));
    }
}
