//! One page for students. It loads nothing, and runs no script.

use maud::{DOCTYPE, Markup, PreEscaped, html};

use super::bug::Bug;
use super::long_names::shortened;
use super::outcome::Outcome;
use super::subject::MARK;
use super::text::{WRONG_MARK, memory_lines};
use crate::inspect::{FieldChange, Use};
use crate::text::count;
use crate::trial::shared::evidence::{Access, stack_lines};
use crate::trial::shared::image::oracle::{BlockDiagram, Cell};

const STYLE: &str = include_str!("page.css");
/// A page is known by this rule of its style, which every release has had.
pub const SIGNATURE: &str = "pre .setup, .quiet { color: #5c5c5c; }";
const MOST_LINES: usize = 40;
/// More changes than these are folded away.
const MOST_OPEN: usize = 12;
/// A number must stay on one line, and a name or a run of bytes cannot.
const LONGEST_NUMBER: usize = 34;

const LOOKS: [(Option<Use>, &str, &str); 8] = [
    (Some(Use::Selected), "selected", "the call's file"),
    (Some(Use::File), "file", "another file"),
    (Some(Use::Directory), "directory", "a directory"),
    (Some(Use::Metadata), "metadata", "metadata"),
    (Some(Use::Free), "free", "free"),
    (Some(Use::Leaked), "leaked", "leaked"),
    (Some(Use::CrossLinked), "shared", "cross-linked"),
    (None, "absent", "past the end of the image file"),
];

pub fn page(outcome: &Outcome) -> String {
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            meta charset="utf-8";
            meta name="viewport" content="width=device-width, initial-scale=1";
            meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'";
            style { (PreEscaped(STYLE)) }
            title { (outcome.verdict()) }
            (summary(outcome))
            @for bug in outcome.all_bugs() { (section(bug, &outcome.word)) "\n" }
        }
    };
    page.into_string() + "\n"
}

fn summary(outcome: &Outcome) -> Markup {
    html! {
        h1 { (outcome.verdict()) }
        p.quiet { (outcome.effort()) }
        @if let Some(shortfall) = outcome.shortfall() { p { b { (shortfall) } } }
        (contents(outcome.bugs()))
        @if !outcome.direct_io_bugs().is_empty() {
            p { "These show only when the kernel's cache is bypassed, so ordinary use does not meet them:" }
            (contents(outcome.direct_io_bugs()))
        }
        @for (heading, lines) in outcome.lists() {
            h3 { (heading) }
            ul { @for line in lines { li { (line) } } }
        }
        @for remark in outcome.remarks() { p { (remark) } }
    }
}

fn contents(bugs: &[Bug]) -> Markup {
    html! { ol { @for bug in bugs { li { a href={ "#" (bug.name) } { (bug.title()) } } } } }
}

fn lines(heading: &str, lines: &[String]) -> Markup {
    html! {
        @if !lines.is_empty() {
            h3 { (heading) }
            pre { (shortened(&lines[..lines.len().min(MOST_LINES)].join("\n"))) }
        }
    }
}

fn section(bug: &Bug, word: &str) -> Markup {
    let memory: Vec<String> = bug.memory_errors().iter().flat_map(memory_lines).collect();
    let is_call = |line: &String| line.ends_with(MARK) || bug.calls().contains(line);
    html! {
        section id=(bug.name) {
            h2 { (bug.label) ": " (bug.title()) }
            pre.commands {
                @for line in bug.reproduction() {
                    @if is_call(line) { b { (line) } } @else { span.setup { (line) } } "\n"
                }
            }
            dl {
                @if !bug.conditions().is_empty() { dt { "Only" } dd { (bug.conditions().join("; ")) } }
                dt { "Expected" } dd { (shortened(bug.expected())) }
                dt { "Actual" } dd { (shortened(bug.actual())) }
                @if let Some(wrong) = bug.wrong_bytes() { dt { "Wrong" } dd { (shortened(wrong)) } }
                dt { "Try again" } dd { code { "bash " (bug.name) ".sh " (word) } }
            }
            @for note in bug.notes().iter().map(|note| &note[..]).chain(bug.advice()) { p { (note) } }
            (lines("The line", &stack_lines(bug.stack())))
            (lines(["The callbacks", "What the calls returned"][bug.kind as usize], bug.callbacks()))
            (lines("What valgrind says", &memory))
            (accesses(bug.accesses()))
            (lines(&format!("The {}'s output", bug.kind.noun()), bug.driver_output()))
            (lines("What fsck says", &bug.fsck_lines()))
            @if bug.diagnosis.was_compared { (changes(bug.changes())) }
            @if let Some(map) = &bug.diagnosis.map { (diagram(map)) }
            (lines("Probably the same bug", bug.also()))
        }
    }
}

/// Each one opens to its whole stack.
fn accesses(accesses: &[Access]) -> Markup {
    html! {
        @for group in accesses.chunk_by(|one, other| one.during() == other.during()) {
            h3 { "Reads and writes during " (group[0].during()) }
            @for access in group {
                @let line = html! { (shortened(&access.to_string())) @if access.is_wrong() { " " b { (WRONG_MARK) } } };
                @if access.frames().is_empty() {
                    div.access.wrong[access.is_wrong()] { (line) }
                } @else {
                    details.access.wrong[access.is_wrong()] {
                        summary { (line) }
                        pre { (stack_lines(access.frames()).join("\n")) }
                    }
                }
            }
        }
    }
}

fn changes(changes: &[FieldChange]) -> Markup {
    let (first, rest) = changes.split_at(changes.len().min(MOST_OPEN));
    html! {
        h3 { "What the call changed" }
        @if first.is_empty() { p { "Nothing." } } @else { (table(first)) }
        @if !rest.is_empty() { details { summary { (rest.len()) " more" } (table(rest)) } }
    }
}

fn table(changes: &[FieldChange]) -> Markup {
    html! {
        div.wide { table {
            tr { th { "Offset" } th { "Field" } th { "Before" } th { "After" } }
            @for change in changes {
                tr {
                    td { (format!("{:#x}", change.for_people().offset())) }
                    td { (shortened(change.name())) }
                    @for value in &change.shown { td.long[value.len() > LONGEST_NUMBER] { (shortened(value)) } }
                }
            }
        } }
    }
}

fn diagram(map: &BlockDiagram) -> Markup {
    let is_shown =
        |used| map.before.iter().chain(&map.after).flatten().any(|cell| cell.used == used);
    html! {
        h3 { "Blocks" }
        p.quiet {
            "These are only the rows with a block that matters here."
            @if map.omitted_rows > 0 { " There is no room for " (count(map.omitted_rows as u64, "more such row")) "." }
        }
        div.map {
            @for (before, after) in map.before.iter().zip(&map.after) {
                div.pair { (row("before", before)) (row("after", after)) }
            }
        }
        div.legend {
            @for (used, class, words) in LOOKS { @if is_shown(used) { span { i class=(class) {} (words) } } }
            span { i.changed {} "changed by the call" }
            span { "Point at a block to see its owner." }
        }
    }
}

fn row(label: &str, cells: &[Cell]) -> Markup {
    html! {
        div.row {
            span.label { (label) }
            @for Cell { block, used, owners, has_changed } in cells {
                @let (_, class, words) = LOOKS.iter().find(|(look, ..)| look == used).unwrap_or(&LOOKS[1]);
                @let owners = if owners.is_empty() { words } else { &owners[..] };
                i.(class).changed[*has_changed] title={ "block " (block) ": " (owners) } { (block) }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_style_keeps_the_rule_by_which_a_page_is_known() {
        assert!(STYLE.contains(SIGNATURE));
    }
}
