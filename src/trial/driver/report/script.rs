//! The bash script that shows whether one bug is still there.
//!
//! A fixed driver may rightly answer in another way than the one that was tried. So the script has
//! a model of its own: a plain folder, in which it repeats each command that succeeds.

use std::fmt::Write;
use std::ops::Range;

use crate::format::Call;
use crate::trial::driver::mount::command::OWN_HELP;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::driver::select::Selection;
use crate::trial::driver::shell::{self, quote};
use crate::trial::shared::case::everyday::Everyday;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::case::path::leaf;
use crate::trial::shared::image::oracle::WriteTiming;
use crate::trial::shared::model::Obstacle;
use crate::trial::shared::model::condition::Condition;
use crate::trial::shared::model::errno::errno_text;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::report::Script;
use crate::trial::shared::runner::{Executed, Failure, Harness, Waiver};
use crate::trial::shared::search::{Confirmed, Frequency};
use crate::trial::shared::system::StartMode;

const COMMON_PART: &str = concat!(
    include_str!("replay-driver.sh"),
    "\n",
    include_str!("replay-checks.sh"),
    "\n",
    include_str!("replay-main.sh")
);
const USAGE: &str = "# usage: bash SCRIPT DRIVER [ARG]...";
const TOOLS: &str = "# With gdb or valgrind before DRIVER, it runs the driver under that.";
/// The seconds that a command of many calls may take.
const LONG_PATIENCE: u64 = 120;
const FLAKY_TRIES: u32 = 20;

/// The commands of a report, each with the operations that it stands for. The blamed operation is
/// never folded into a loop.
pub fn commands(confirmed: &Confirmed) -> Vec<(String, Range<usize>)> {
    let Failure { executed, discrepancy, .. } = &confirmed.replay;
    let command = |(at, one): (usize, &Executed)| {
        let is_last = at + 1 == executed.len();
        shell::command(&one.operation, is_last.then_some(&discrepancy.symptom))
    };
    let all: Vec<String> = executed.iter().enumerate().map(command).collect();
    let stands_alone = |at: usize| {
        let Executed { operation, was_refused, .. } = &executed[at];
        at == confirmed.blamed
            || *was_refused
            || !operation.is_change()
            || operation.descriptor().is_some()
    };
    let indices: Vec<usize> = (0..all.len()).collect();
    let runs = indices.chunk_by(|one, other| !stands_alone(*one) && !stands_alone(*other));
    let fold = |run: &[usize]| {
        let start = run[0];
        let folded = shell::with_loops(&all[start..start + run.len()]).into_iter();
        folded.map(move |(command, range)| (command, start + range.start..start + range.end))
    };
    runs.flat_map(fold).collect()
}

fn array(words: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) -> String {
    format!("({})", words.into_iter().map(quote).collect::<Vec<_>>().join(" "))
}

pub fn of(selection: &Selection, confirmed: &Confirmed, title: &str) -> Script {
    let Selection { harness, format, .. } = selection;
    let Harness { system: launcher, requirements, oracle, .. } = harness;
    let failure = &confirmed.replay;
    let has_threads = failure.context.conditions.has(Condition::Threads);
    let own = launcher.command.arguments(StartMode { has_threads, ..StartMode::default() });
    let existing = requirements.existing_names.iter().map(|name| String::from_utf8_lossy(name));
    let mut ignored: Vec<String> = existing.map(Into::into).collect();
    if confirmed.workarounds.waives(Waiver::RemovedNames) {
        let removed =
            failure.model.removed_paths().filter(|path| failure.model.get(path).is_none());
        ignored.extend(removed.map(|path| leaf(path).into()));
    }
    let overlooked: Vec<&str> = failure.overlooked.iter().map(|code| code.info().name).collect();
    let timing = oracle.as_ref().map(|oracle| oracle.write_timing());
    let variables = [
        ("arguments", selection.usual_arguments.map_or(array(own), array)),
        ("own_arguments", array(&selection.own_arguments)),
        ("input", array(&launcher.command.input)),
        ("image", launcher.command.image_name.into()),
        (
            "has_format",
            (oracle.is_some() || !failure.start.is_from_setup && format.is_some()).to_string(),
        ),
        (
            "fsck_options",
            format!(
                "({})",
                oracle.iter().flat_map(|one| one.fsck_options()).collect::<Vec<_>>().join(" ")
            ),
        ),
        ("writes_at_once", (timing == Some(WriteTiming::AtOnce)).to_string()),
        ("overlooked", quote(overlooked.join(" "))),
        ("ignored_names", array(ignored)),
        ("timeout", (launcher.timeout.as_secs() + 1).to_string()),
        ("most_growth", launcher.most_growth.to_string()),
        (
            "tries",
            if confirmed.frequency == Frequency::Always { 1 } else { FLAKY_TRIES }.to_string(),
        ),
        ("is_about_starting", (*failure.symptom() == Symptom::NoStart).to_string()),
        ("own_help", quote(OWN_HELP)),
    ];
    let exit_codes = Script::EXIT_CODES;
    let mut text = format!(
        "#!/usr/bin/env bash\n# {title}\n#\n{USAGE}\n{exit_codes}\n{TOOLS}\n\nreplay() {{\n"
    );
    for line in body(harness, confirmed) {
        let _ = writeln!(text, "    {line}");
    }
    text.push_str("}\n\n");
    for (name, value) in variables {
        let _ = writeln!(text, "{name}={value}");
    }
    Script { own_part: text, common_part: COMMON_PART }
}

fn body(harness: &Harness<Launcher>, confirmed: &Confirmed) -> Vec<String> {
    let Failure { start, executed, model, .. } = &confirmed.replay;
    let prepare = |line: &String| {
        if start.is_from_setup { format!("prepare {}", quote(line)) } else { line.clone() }
    };
    let mut lines: Vec<String> = start.commands.iter().map(prepare).collect();
    if let Some(ours) = &start.commands_for_our_mount {
        let theirs =
            if lines.is_empty() { String::new() } else { format!("else {}; ", lines.join("; ")) };
        lines = vec![format!("if $is_ours; then {}; {theirs}fi", ours.join("; "))];
    }
    lines.extend((!start.model.is_empty()).then(|| "copy_image_to_model".into()));
    lines.push("start_driver".into());
    for (command, range) in commands(confirmed) {
        let one = &executed[range.start];
        let is_linked = executed[..range.start].iter().any(|one| one.context.call == Call::Link);
        if is_linked && matches!(one.context.call, Call::Read | Call::Write) {
            lines.push(format!("drop_cache {}", shell::mounted(one.operation.path())));
        }
        let is_long =
            range.len() > 1 || is_many_calls(&one.operation, model.size(one.operation.path()));
        let patience = if is_long { format!("patience={LONG_PATIENCE} ") } else { String::new() };
        lines.push(patience + &call(confirmed, range.start, &quote(command)));
    }
    if let Some((name, most)) = harness.image_limit(start)
        && !confirmed.workarounds.waives(Waiver::ImageSize)
    {
        lines.push(format!("$is_ours || is_at_most {} {most}", quote(name)));
    }
    if harness.oracle.is_some() {
        lines.push("image_agrees".into());
        let modes = model.entries().filter_map(|(path, node)| Some((path, node.mode?)));
        lines.extend(modes.map(|(path, mode)| format!("has_mode {} {mode:o}", quote(path))));
    }
    lines
}

fn is_many_calls(operation: &Operation, size: u64) -> bool {
    const LARGE: u64 = 100_000;
    let moves_bytes = matches!(operation, Operation::Read { .. } | Operation::Write { .. });
    matches!(operation, Operation::Race(_))
        || operation.is_loop()
        || moves_bytes && operation.new_size(size).unwrap_or(size) > LARGE
}

/// The line that makes one command, and judges its answer.
fn call(confirmed: &Confirmed, index: usize, command: &str) -> String {
    let failure = &confirmed.replay;
    let Executed { operation, expectation, was_refused, .. } = &failure.executed[index];
    let is_last = index + 1 == failure.executed.len();
    let messages: String =
        expectation.errnos.iter().map(|errno| format!(" {}", quote(errno_text(*errno)))).collect();
    let may_be_partial =
        operation.new_size(0).is_some() && expectation.obstacle != Some(Obstacle::PastTheEnd);
    let file = if may_be_partial {
        format!("file={} ", shell::mounted(operation.path()))
    } else {
        String::new()
    };
    let false_errno = match failure.symptom() {
        Symptom::FalseSuccess(errno) | Symptom::Refused(errno) => Some(*errno),
        Symptom::BadReturnValue(_) => Some(rustix::io::Errno::RANGE),
        _ => None,
    };
    let never = if let Some(errno) = false_errno
        && is_last
        && expectation.may_fail
        && *was_refused
    {
        format!("never={} ", quote(errno_text(errno)))
    } else {
        String::new()
    };
    match operation {
        Operation::Remount if failure.executed.len() == 1 && !failure.needs_remount() => ":".into(),
        Operation::Remount => "remount".into(),
        Operation::FillAndEmpty { .. } => format!("measure_room {command}"),
        Operation::Rounds { .. } => format!("says_nothing {command}"),
        // The model's descriptor has to move too.
        _ if operation.is_query() && !is_last && operation.descriptor().is_some() => {
            format!("may_fail {command}")
        }
        _ if operation.is_query() && !is_last => format!("attempt {command}"),
        // These print nothing, or something else on each filesystem.
        Operation::Access { .. } | Operation::Open { .. } if !expectation.may_fail => {
            format!("succeeds {command}")
        }
        Operation::Command { command: own, .. }
            if *own != Everyday::Cat && !expectation.may_fail =>
        {
            format!("succeeds {command}")
        }
        _ if operation.is_query() && messages.is_empty() => format!("{never}agrees {command}"),
        _ if !expectation.may_succeed => format!("{file}{never}fails {command}{messages}"),
        _ if !expectation.may_fail => format!("succeeds {command}"),
        _ if *was_refused && *failure.symptom() == Symptom::Leak => {
            format!("! may_fail {command} || another_way")
        }
        _ if index >= confirmed.blamed || *was_refused => {
            format!("{file}{never}may_fail {command}")
        }
        _ => format!("may_fail {command} || another_way"),
    }
}
