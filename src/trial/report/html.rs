//! One page for students. It loads nothing, and runs no script.

use std::fmt::{self, Write};

use super::bug::Bug;
use super::markup::markup;
use super::outcome::Outcome;
use crate::inspect::Use;
use crate::text::count;
use crate::trial::oracle::{BlockDiagram, Cell};

const STYLE: &str = include_str!("page.css");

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
    let mut out = String::new();
    let _ = write_page(&mut out, outcome);
    out
}

fn write_page(out: &mut String, outcome: &Outcome) -> fmt::Result {
    let heading = markup(&outcome.verdict());
    writeln!(out, "<!doctype html>\n<html lang=\"en\">\n<meta charset=\"utf-8\">")?;
    writeln!(out, "<meta name=\"viewport\" content=\"width=device-width, initial-scale=1\">")?;
    writeln!(
        out,
        "<meta http-equiv=\"Content-Security-Policy\" content=\"default-src 'none'; style-src 'unsafe-inline'\">"
    )?;
    writeln!(out, "<title>{heading}</title>\n<style>\n{STYLE}</style>\n<h1>{heading}</h1>")?;
    writeln!(out, "<p class=\"quiet\">{}</p>", markup(&outcome.effort()))?;
    outcome
        .shortfall()
        .iter()
        .try_for_each(|line| writeln!(out, "<p><b>{}</b></p>", markup(line)))?;
    write_contents(out, outcome.bugs())?;
    if !outcome.direct_io_bugs().is_empty() {
        writeln!(
            out,
            "<p>These show only when the kernel's cache is bypassed, so ordinary use does not meet them:</p>"
        )?;
        write_contents(out, outcome.direct_io_bugs())?;
    }
    for (heading, lines) in outcome.lists() {
        writeln!(out, "<h3>{}</h3>\n<ul>", markup(heading))?;
        lines.iter().try_for_each(|line| writeln!(out, "<li>{}</li>", markup(line)))?;
        writeln!(out, "</ul>")?;
    }
    outcome.remarks().iter().try_for_each(|remark| writeln!(out, "<p>{}</p>", markup(remark)))?;
    outcome.all_bugs().try_for_each(|bug| write_bug(out, bug, &outcome.driver_word))?;
    writeln!(out, "</html>")
}

fn write_contents(out: &mut String, bugs: &[Bug]) -> fmt::Result {
    writeln!(out, "<ol>")?;
    bugs.iter().try_for_each(|bug| {
        writeln!(out, "<li><a href=\"#{}\">{}</a></li>", bug.name, markup(bug.title()))
    })?;
    writeln!(out, "</ol>")
}

fn write_lines(out: &mut String, heading: &str, lines: &[String]) -> fmt::Result {
    if lines.is_empty() {
        return Ok(());
    }
    writeln!(
        out,
        "<h3>{heading}</h3>\n<pre>{}</pre>",
        markup(&lines[..lines.len().min(40)].join("\n"))
    )
}

fn write_bug(out: &mut String, bug: &Bug, driver: &str) -> fmt::Result {
    writeln!(
        out,
        "<section id=\"{}\">\n<h2>{}: {}</h2>",
        bug.name,
        bug.label,
        markup(bug.title())
    )?;
    let [setup, calls] = [bug.setup(), bug.calls()].map(|commands| markup(&commands.join("\n")));
    writeln!(out, "<pre><span class=\"setup\">{setup}</span>\n<b>{calls}</b></pre>")?;
    writeln!(out, "<dl><dt>Expected</dt><dd>{}</dd>", markup(bug.expected()))?;
    writeln!(out, "<dt>Actual</dt><dd>{}</dd>", markup(bug.actual()))?;
    writeln!(
        out,
        "<dt>Try again</dt><dd><code>bash {}.sh {}</code></dd></dl>",
        bug.name,
        markup(driver)
    )?;
    bug.caveat().iter().try_for_each(|caveat| writeln!(out, "<p>{caveat}</p>"))?;
    write_lines(out, "The callbacks", bug.callbacks())?;
    write_lines(out, "The driver's output", bug.driver_output())?;
    write_lines(out, "What fsck says", &bug.fsck_lines())?;
    write_changes(out, bug)?;
    bug.diagnosis.map.iter().try_for_each(|map| write_map(out, map))?;
    write_lines(out, "Probably the same bug", bug.also())?;
    writeln!(out, "</section>")
}

fn write_changes(out: &mut String, bug: &Bug) -> fmt::Result {
    /// More than these are folded away.
    const MOST_OPEN: usize = 12;
    const LONGEST_NUMBER: usize = 34;
    if !bug.diagnosis.was_compared {
        return Ok(());
    }
    writeln!(out, "<h3>What the call changed</h3>")?;
    if bug.changes().is_empty() {
        return writeln!(out, "<p>Nothing.</p>");
    }
    let (first, rest) = bug.changes().split_at(bug.changes().len().min(MOST_OPEN));
    let table = |out: &mut String, changes: &[crate::inspect::FieldChange]| {
        writeln!(
            out,
            "<table><tr><th>Offset</th><th>Field</th><th>Before</th><th>After</th></tr>"
        )?;
        for change in changes {
            let [name, before, after] =
                [change.name(), &change.shown[0], &change.shown[1]].map(markup);
            // A number must stay on one line, and a name or a run of bytes cannot.
            let [before, after] = [before, after].map(|value| {
                if value.len() > LONGEST_NUMBER {
                    format!("<td class=\"long\">{value}</td>")
                } else {
                    format!("<td>{value}</td>")
                }
            });
            writeln!(
                out,
                "<tr><td>{:#x}</td><td>{name}</td>{before}{after}</tr>",
                change.offset()
            )?;
        }
        writeln!(out, "</table>")
    };
    table(out, first)?;
    if !rest.is_empty() {
        writeln!(out, "<details><summary>{} more</summary>", rest.len())?;
        table(out, rest)?;
        writeln!(out, "</details>")?;
    }
    Ok(())
}

fn write_map(out: &mut String, map: &BlockDiagram) -> fmt::Result {
    writeln!(
        out,
        "<h3>Blocks</h3>\n<p class=\"quiet\">These are only the rows with a block that matters here."
    )?;
    if map.omitted_rows > 0 {
        writeln!(out, "There is no room for {}.", count(map.omitted_rows as u64, "more such row"))?;
    }
    writeln!(out, "</p>\n<div class=\"map\">")?;
    for (before, after) in map.before.iter().zip(&map.after) {
        write!(out, "<div class=\"pair\">")?;
        write_row(out, "before", before)?;
        write_row(out, "after", after)?;
        writeln!(out, "</div>")?;
    }
    write!(out, "</div>\n<div class=\"legend\">")?;
    let cells = || map.before.iter().chain(&map.after).flatten();
    for (_, class, words) in
        LOOKS.iter().filter(|(used, ..)| cells().any(|cell| cell.used == *used))
    {
        write!(out, "<span><i class=\"{class}\"></i>{words}</span>")?;
    }
    writeln!(
        out,
        "<span><i class=\"changed\"></i>changed by the call</span><span>Point at a block to see its owner.</span></div>"
    )
}

fn write_row(out: &mut String, label: &str, cells: &[Cell]) -> fmt::Result {
    write!(out, "<div class=\"row\"><span class=\"label\">{label}</span>")?;
    for Cell { block, used, owners, has_changed } in cells {
        let (_, class, words) = LOOKS.iter().find(|(look, ..)| look == used).unwrap_or(&LOOKS[1]);
        let changed = if *has_changed { " changed" } else { "" };
        let owners = markup(if owners.is_empty() { words } else { owners });
        write!(out, "<i class=\"{class}{changed}\" title=\"block {block}: {owners}\">{block}</i>")?;
    }
    write!(out, "</div>")
}
