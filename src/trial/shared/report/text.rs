//! A bug as text, for a terminal and for JUnit.

use std::fmt;

use super::bug::Bug;
use super::long_names::shortened;
use crate::text::count;
use crate::trial::shared::evidence::output::MOST_LINES;
use crate::trial::shared::evidence::{
    Access, Frame, MemoryError, stack_lines, without_disk_helper,
};

/// Of a longer list of commands, a terminal gets the start and the end.
const MOST_COMMANDS: usize = 60;
/// Unless the driver has died without a stack, its last lines are seldom more than its log.
const MOST_QUIET_LINES: usize = 6;
/// Of longer lists, a terminal gets the start.
const MOST_PRINTED: usize = 6;
const MOST_ACCESSES: usize = 10;
const MOST_MEMORY_ERRORS: usize = 2;
/// Follows the wrong write.
pub const WRONG_MARK: &str = "<-- wrong";

/// The first line has the label, and the others stand beneath it.
pub fn labelled(label: &str, lines: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let labels = [label].into_iter().chain(std::iter::repeat(""));
    labels
        .zip(lines)
        .map(|(label, line)| format!("  {label:9} {}\n", shortened(line.as_ref())))
        .collect()
}

fn brief_memory_lines(error: &MemoryError) -> Vec<String> {
    match without_disk_helper(error.frames()).first() {
        Some(frame) if error.is_minor() => vec![format!("{error}, in {frame}")],
        _ => memory_lines(error),
    }
}

pub fn memory_lines(error: &MemoryError) -> Vec<String> {
    let frames = without_disk_helper(error.frames());
    let place = |frames: &[Frame], most| {
        stack_lines(frames).into_iter().take(most).map(|line| format!("  {line}"))
    };
    let mut lines = vec![error.to_string()];
    lines.extend(place(frames, 2));
    if let Some((words, frames)) = error.origin() {
        lines.push(words.into());
        lines.extend(place(frames, 1));
    }
    lines
}

/// The first reads are mostly the lookup of the path, so those go first if there are too many.
fn access_lines(accesses: &[Access]) -> Vec<String> {
    let mut shown: Vec<&Access> = accesses.iter().collect();
    while shown.len() > MOST_ACCESSES {
        let own_call = accesses[0].during();
        let later_read =
            || shown.iter().rposition(|one| !one.is_write() && one.during() != own_call);
        let read = shown.iter().position(|one| !one.is_write() && one.during() == own_call);
        shown.remove(
            read.or_else(later_read).or(shown.iter().rposition(|one| !one.is_wrong())).unwrap_or(0),
        );
    }
    let mut lines = Vec::new();
    for group in shown.chunk_by(|one, other| one.during() == other.during()) {
        lines.push(format!("during {}:", group[0].during()));
        for access in group {
            lines.push(if access.is_wrong() {
                format!("  {access}  {WRONG_MARK}")
            } else {
                format!("  {access}")
            });
        }
    }
    let hidden = accesses.len() - shown.len();
    lines.extend(
        (hidden > 0).then(|| format!("and {} on the page", count(hidden as u64, "more line"))),
    );
    lines
}

fn at_most(most: usize, lines: &[String]) -> Vec<String> {
    let rest = (lines.len() > most)
        .then(|| format!("and {}", count((lines.len() - most) as u64, "more line")));
    lines.iter().take(most).cloned().chain(rest).collect()
}

impl fmt::Display for Bug {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(out, "{}", self.title())?;
        let mut commands = self.reproduction().to_vec();
        if commands.len() > MOST_COMMANDS {
            let hidden = MOST_COMMANDS / 2..commands.len() - MOST_COMMANDS / 2 + 1;
            let comment =
                format!("# {} more commands, which the page and the script have", hidden.len());
            commands.splice(hidden, [comment]);
        }
        commands.iter().try_for_each(|command| writeln!(out, "    {command}"))?;
        let changes: Vec<String> =
            self.changes().iter().map(|change| format!("{:#}", change.for_people())).collect();
        let output = self.driver_output();
        let is_sanitizers = output.first().is_some_and(|line| line.contains("==ERROR: "));
        let needs_all = is_sanitizers || self.has_crashed && self.stack().is_empty();
        let quiet = if needs_all { 0 } else { output.len().saturating_sub(MOST_QUIET_LINES) };
        let memory =
            self.memory_errors().iter().take(MOST_MEMORY_ERRORS).flat_map(brief_memory_lines);
        let parts = [
            ("only:", self.conditions().to_vec()),
            ("expected:", vec![self.expected().into()]),
            ("actual:", vec![self.actual().into()]),
            (
                ["callback:", "returned:"][self.kind as usize],
                at_most(MOST_PRINTED, self.callbacks()),
            ),
            ("wrong:", Vec::from_iter(self.wrong_bytes().map(Into::into))),
            ("line:", stack_lines(self.stack())),
            ("valgrind:", memory.collect()),
            ("image:", access_lines(self.accesses())),
            ("changed:", at_most(MOST_PRINTED, &changes)),
            ("fsck:", at_most(MOST_PRINTED, &self.fsck_lines())),
            ("output:", at_most(MOST_LINES, &output[quiet..])),
            ("also:", at_most(MOST_PRINTED, self.also())),
            (
                "note:",
                self.notes()
                    .iter()
                    .map(|note| &note[..])
                    .chain(self.advice())
                    .map(Into::into)
                    .collect(),
            ),
        ];
        parts.iter().try_for_each(|(label, lines)| out.write_str(&labelled(label, lines)))
    }
}
