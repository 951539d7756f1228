//! What a trial found, and the files that tell it.

mod blocks;
mod bug;
mod html;
mod junit;
mod script;
pub(super) mod shell;
mod title;

use std::fmt;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::time::Duration;

pub use bug::Bug;
pub(super) use bug::last_words;

use super::play::bench::Bench;
use super::search::{Budget, Search};
use crate::error::{AtHost, Result};
use crate::format::{Call, Format};
use crate::text::{count, escape_name};

/// The result of a [`Trial`](super::Trial). It displays as the bugs' reports, and a summary.
#[derive(Clone, Debug)]
pub struct Outcome {
    driver: String,
    /// As a shell takes it.
    driver_word: String,
    format: Format,
    seed: u64,
    calls: Vec<Call>,
    bugs: Vec<Bug>,
    direct_io_bugs: Vec<Bug>,
    not_implemented: Vec<Call>,
    untried: Vec<Call>,
    notes: Vec<String>,
    calls_made: u64,
    images: u64,
    elapsed: Duration,
}

fn list(calls: &[Call]) -> String {
    calls.iter().map(|call| call.name()).collect::<Vec<_>>().join(", ")
}

/// Text for HTML and XML, in an element or an attribute.
fn markup(text: &str) -> String {
    let entities = [("&", "&amp;"), ("<", "&lt;"), (">", "&gt;"), ("\"", "&quot;")];
    let plain = text.replace(['\u{fffe}', '\u{ffff}'], "\u{fffd}");
    entities.into_iter().fold(plain, |text, (special, entity)| text.replace(special, entity))
}

pub(super) fn outcome(
    bench: &Bench,
    search: &Search,
    budget: Budget,
    was_stopped: bool,
) -> Result<Outcome> {
    let known = &search.known;
    let terms = &bench.terms;
    let describe = |kind: &str, is_direct: bool| -> Result<Vec<Bug>> {
        let found = known.bugs.iter().filter(|found| found.is_direct() == is_direct);
        found
            .zip(1..)
            .map(|(found, number)| Bug::new(format!("{kind}-{number}"), found, known, bench))
            .collect()
    };
    let (partly, not_implemented): (Vec<Call>, Vec<Call>) =
        known.lacking().partition(|call| known.has_worked(*call));
    let is_untried = |call: &Call| {
        !known.has_worked(*call)
            && !not_implemented.contains(call)
            && known.bugs.iter().all(|bug| bug.failure.occasion().call != *call)
    };
    let untried: Vec<Call> = terms.calls.iter().copied().filter(is_untried).collect();
    let name = terms.format.name();
    let is_open = terms.course.leaves_layout_open;
    let spared = bench.launch.spared_image.as_deref();
    let notes = [
        (
            spared.is_some(),
            format!(
                "{} was not used or changed: the driver got scratch images in its place.",
                escape_name(spared.unwrap_or(Path::new("")))
            ),
        ),
        (!partly.is_empty(), format!("Implemented for some cases only: {}.", list(&partly))),
        (!untried.is_empty(), format!("Never seen to work or to fail: {}.", list(&untried))),
        (
            terms.layout.is_none(),
            format!(
                "The driver's layout could not be made out, so only its answers were checked. To check its images too, name it: -t {name}:VARIANT."
            ),
        ),
        (
            is_open && terms.layout.is_some() && !terms.takes_our_images,
            "The driver does not work with images from mkfs, so it was not tried on a full disk."
                .into(),
        ),
        (
            search.flukes > 0,
            format!("Left out: {} that would not happen again.", count(search.flukes, "failure")),
        ),
        (
            search.is_cut_short && !was_stopped,
            "The time ran out before all edge cases were tried; --time gives more.".into(),
        ),
        (was_stopped, "The trial was interrupted.".into()),
    ];
    Ok(Outcome {
        driver: escape_name(bench.launch.program.file_name().unwrap_or_default()).into(),
        driver_word: shell::quote(&bench.launch.program),
        format: terms.layout.filter(|_| is_open).unwrap_or(terms.format),
        seed: budget.seed,
        calls: terms.calls.clone(),
        bugs: describe("bug", false)?,
        direct_io_bugs: describe("direct", true)?,
        not_implemented,
        untried,
        notes: notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note).collect(),
        calls_made: known.calls,
        images: known.runs,
        elapsed: budget.start.elapsed(),
    })
}

impl Outcome {
    /// The bugs that ordinary use can meet, in the order in which they were found.
    pub fn bugs(&self) -> &[Bug] {
        &self.bugs
    }

    /// Those that only a file opened with `O_DIRECT` shows. Otherwise the kernel's cache hides them.
    pub fn direct_io_bugs(&self) -> &[Bug] {
        &self.direct_io_bugs
    }

    /// The calls that the driver answered with ENOSYS, and never served. That is no bug.
    pub fn not_implemented(&self) -> &[Call] {
        &self.not_implemented
    }

    /// The calls that were asked for.
    pub fn calls(&self) -> &[Call] {
        &self.calls
    }

    /// The format. Where the student chooses the layout, it has the variant that was made out.
    pub fn format(&self) -> Format {
        self.format
    }

    /// What limited the trial, in sentences.
    pub fn notes(&self) -> &[String] {
        &self.notes
    }

    /// How many calls the driver was given.
    pub fn calls_made(&self) -> u64 {
        self.calls_made
    }

    /// On how many images.
    pub fn images(&self) -> u64 {
        self.images
    }

    /// How long it took.
    pub fn elapsed(&self) -> Duration {
        self.elapsed
    }

    /// Writes `index.html`, `junit.xml`, and each bug's script and images. It makes the folder if need
    /// be, and removes what an earlier trial left there. The scripts look in `programs` for mkfs, fsck,
    /// lsimg and rmimg.
    pub fn save(&self, folder: impl AsRef<Path>, programs: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let programs = std::path::absolute(&programs).at_host(programs.as_ref())?;
        std::fs::create_dir_all(folder).at_host(folder)?;
        for entry in std::fs::read_dir(folder).at_host(folder)?.flatten() {
            if entry.file_name().to_str().is_some_and(is_of_a_bug) {
                std::fs::remove_file(entry.path()).at_host(&entry.path())?;
            }
        }
        let write = |path: &Path, text: String| std::fs::write(path, text).at_host(path);
        for bug in self.all_bugs() {
            let script = bug.script_path(folder);
            write(&script, bug.script.text(&programs))?;
            // Not every filesystem keeps modes, and bash needs none.
            let _ = std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o755));
            bug.images[0].save(&bug.before_path(folder))?;
            bug.images[1].save(&bug.after_path(folder))?;
        }
        write(&folder.join("junit.xml"), junit::document(self))?;
        write(&folder.join("index.html"), html::page(self))
    }

    fn all_bugs(&self) -> impl Iterator<Item = &Bug> {
        self.bugs.iter().chain(&self.direct_io_bugs)
    }

    fn verdict(&self) -> String {
        if self.bugs.is_empty() {
            "No bugs found".into()
        } else {
            format!("{} found", count(self.bugs.len() as u64, "bug"))
        }
    }

    fn effort(&self) -> String {
        let [calls, images] = [count(self.calls_made, "call"), count(self.images, "image")];
        format!(
            "Tried as {}, with seed {}: {calls} on {images}, in {:.1} s.",
            self.format,
            self.seed,
            self.elapsed.as_secs_f64()
        )
    }

    fn remarks(&self) -> Vec<String> {
        let lacking = (!self.not_implemented.is_empty())
            .then(|| format!("Not implemented: {}.", list(&self.not_implemented)));
        lacking.into_iter().chain(self.notes.iter().cloned()).collect()
    }
}

/// Whether [`Outcome::save`] gives a file this name.
fn is_of_a_bug(name: &str) -> bool {
    let rest = ["bug-", "direct-"].into_iter().find_map(|kind| name.strip_prefix(kind));
    let number = rest.and_then(|rest| {
        [".sh", "-before.img", "-after.img"].into_iter().find_map(|end| rest.strip_suffix(end))
    });
    number.is_some_and(|number| number.parse::<u32>().is_ok())
}

impl fmt::Display for Outcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.all_bugs().try_for_each(|bug| writeln!(out, "{}: {bug}", bug.label()))?;
        writeln!(
            out,
            "{} in {}{}",
            self.verdict(),
            self.driver,
            if self.all_bugs().next().is_none() { "." } else { ":" }
        )?;
        self.all_bugs().try_for_each(|bug| writeln!(out, "  {}: {}", bug.label(), bug.title()))?;
        if !self.direct_io_bugs.is_empty() {
            writeln!(
                out,
                "What is marked 'direct' is not counted: the kernel's cache hides it from ordinary use."
            )?;
        }
        self.remarks().iter().try_for_each(|remark| writeln!(out, "{remark}"))?;
        writeln!(out, "{}", self.effort())
    }
}
