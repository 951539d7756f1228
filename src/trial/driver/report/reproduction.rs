//! All the lines that show a bug when they are pasted into bash, from mkfs to the unmount.

use std::sync::atomic::Ordering::SeqCst;

use super::plain_commands::{Step, steps, viewer};
use crate::trial::driver::mount::command::MOUNT_POINT;
use crate::trial::driver::mount::instance::Launcher;
use crate::trial::driver::shell::{self, quote};
use crate::trial::shared::case::operation::{Descriptor, Operation};
use crate::trial::shared::host::programs::{is_on_path, own_program};
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::report::long_names::with_variables;
use crate::trial::shared::report::{MARK, Reproduction};
use crate::trial::shared::runner::Harness;
use crate::trial::shared::search::Confirmed;
use crate::trial::shared::system::StartMode;

/// In a new folder, so that the user's own image is safe.
const ENTER: &str = "cd \"$(mktemp -d)\" && mkdir mnt";
const LEAVE: &str = "cd - >/dev/null";
const AWAIT_MOUNT: &str = "until mountpoint -q mnt || ! kill -0 $!; do sleep 0.1; done";
/// The caller of a driver that hangs cannot be killed, not even by Ctrl-C.
const END_HANG: &str = "(sleep 3; kill -KILL $!) &   # only this ends the hang";
/// A script may have started the driver as its child.
const END_HANG_OF_SCRIPT: &str =
    "(sleep 3; pkill -KILL -P $!; kill -KILL $!) &   # only this ends the hang";

fn unmount_command() -> String {
    let helper = ["fusermount3", "fusermount"].into_iter().find(|helper| is_on_path(helper));
    helper.map_or(format!("umount {MOUNT_POINT}"), |helper| format!("{helper} -u {MOUNT_POINT}"))
}

/// The command that shows what is wrong with the image, if anything is.
fn image_command(harness: &Harness<Launcher>, confirmed: &Confirmed) -> Option<String> {
    if *confirmed.replay.symptom() == Symptom::ImageGrows {
        return Some("ls -lA".into());
    }
    let option = harness.oracle.as_ref()?.fsck_options().into_iter().next()?;
    let image = harness.system.command.image_name;
    let run = |name| format!("{} {option} {image}", own_program(name));
    let wrong = confirmed.replay.discrepancy.wrong_entry.as_deref();
    match (confirmed.replay.symptom(), wrong.filter(|wrong| wrong.byte.is_some())) {
        (Symptom::Damage(_), _) => Some(run("fsck")),
        (Symptom::WrongImage(_) | Symptom::OtherFileChanged, Some(own)) => {
            Some(format!("{} {} -{}", run("cpout"), quote(&own.path), viewer(wrong, 0)?))
        }
        (Symptom::WrongImage(_) | Symptom::OtherFileChanged, None) => Some(run("lsimg")),
        _ => None,
    }
}

pub fn of(harness: &Harness<Launcher>, confirmed: &Confirmed) -> Reproduction {
    let (failure, launcher) = (&confirmed.replay, &harness.system);
    let with_own_program = |line: &String| match line.split_once(' ') {
        Some((name @ ("mkfs" | "rmimg"), rest)) if !failure.start.is_from_setup => {
            format!("{} {rest}", own_program(name))
        }
        _ => line.clone(),
    };
    let making: Vec<String> = failure.start.commands.iter().map(with_own_program).collect();
    let mode = StartMode { has_threads: failure.is_race(), ..StartMode::default() };
    let mut start = format!("{} &", shell::start_elsewhere(&launcher.command, mode));
    if *failure.symptom() == Symptom::ImageGrows {
        let most = launcher.most_file_len(&failure.start.files) / 1024;
        start = format!(
            "(ulimit -f {most}; exec {}) &   # the limit keeps it from filling your disk",
            start.trim_end_matches(" &")
        );
    }
    let start = [start, AWAIT_MOUNT.into()];
    let await_end = if launcher.lingers.load(SeqCst) { "sleep 1; kill $!" } else { "wait $!" };
    let stop = format!("{}; {await_end}", unmount_command());

    let (mut calls, mut lines) = (Vec::new(), [&making[..], &start].concat());
    // A failure at the first start has a remount for its one operation.
    let has_started = failure.executed.len() > 1 || !failure.is_of_start();
    for step in steps(confirmed) {
        match step {
            Step::Command(command) => {
                lines.push(command.clone());
                calls.push(command);
            }
            Step::Remount => {
                calls.push(shell::command(&Operation::Remount, None));
                lines.extend([&stop].into_iter().chain(&start).filter(|_| has_started).cloned());
            }
        }
    }
    let last = lines.len() - if failure.is_of_start() { start.len() } else { 1 };
    lines[last] += &format!("   # {MARK}");
    if failure.may_hang() {
        let end = if launcher.command.is_script() { END_HANG_OF_SCRIPT } else { END_HANG };
        lines.insert(last + usize::from(failure.is_of_start()), end.into());
    }
    let open = failure.model.open_files.keys();
    lines.extend(open.map(|Descriptor(number)| format!("exec {number}>&-")));
    lines.push(stop);
    lines.extend(image_command(harness, confirmed));
    let (variables, lines) = with_variables(&lines);
    Reproduction {
        setup: [making, vec![format!("{} &", shell::start(&launcher.command, mode))]].concat(),
        calls,
        lines: [vec![ENTER.into()], variables, lines, vec![LEAVE.into()]].concat(),
    }
}
