//! The whole trial of a kernel, phase by phase.
//!
//! 1. Build a copy of the tree, boot it, and find out what it has.
//! 2. Replay the last run's bugs.
//! 3. Run the edge cases, those on a full disk, the kills, and the random sequences.

use std::cell::Cell;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::build::built::Kernel;
use super::cases::Cases;
use super::probe::{self, Probed};
use super::report::KernelReporter;
use super::settings::Settings;
use crate::error::Result;
use crate::text::{escape, escape_name, quote};
use crate::trial::shared::case::Case;
use crate::trial::shared::case::fixture::Room;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::listeners::{Effort, Listeners, Teller};
use crate::trial::shared::previous::{PreviousStatus, SavedCases};
use crate::trial::shared::progress::{Phase, Progress};
use crate::trial::shared::replay::{self, Replay};
use crate::trial::shared::report::{Completeness, Findings, Outcome, Subject};
use crate::trial::shared::runner::RunPurpose;
use crate::trial::shared::search::Search;

const USUAL_SEQUENCES: u64 = 16;

fn identity(kernel: &Kernel) -> String {
    escape_name(&kernel.built.tree.original).into()
}

fn subject(probed: &Probed, settings: &Settings) -> Subject {
    let kernel = Kernel::clone(&probed.harness.system);
    let (identity, invocation) =
        (identity(&kernel), serde_json::to_value(&settings.invocation).ok());
    let tree = &kernel.built.tree.original;
    Subject {
        harness: probed.harness.general(),
        format: kernel.layout,
        name: escape_name(tree.file_name().unwrap_or(tree.as_os_str())).into(),
        word: quote(tree),
        identity: identity.clone(),
        invocation: invocation.clone(),
        notes: probed.notes.clone(),
        reporter: Arc::new(KernelReporter { kernel, identity, invocation }),
    }
}

/// Whether the kernel is known to panic with so little room, as a stock one does.
fn panics_with(kernel: &Kernel, room: Room) -> bool {
    let [of_blocks, of_inodes] = kernel.panics_when_full.each_ref().map(|flag| flag.load(SeqCst));
    matches!((room, of_blocks, of_inodes), (Room::Blocks(_), true, _) | (Room::Inodes(_), _, true))
}

/// Whether a stock kernel of its age goes wrong with so little room.
fn is_excused(probed: &Probed, room: Room) -> bool {
    panics_with(&probed.harness.system, room)
        || probed.has_no_log && matches!(room, Room::Blocks(_))
}

/// What was not tried on a full disk, and why.
fn full_disk_notes(probed: &Probed, cases: Cases) -> Result<Vec<String>> {
    let mut notes = Vec::new();
    let (mut panics, mut too_large) = (Vec::new(), Vec::new());
    for (case, what) in cases.when_first_full().iter().zip(["block", "inode"]) {
        if panics_with(&probed.harness.system, case.fixture.room) {
            panics.push(what);
        } else if probed.most_prepared > 0 && probed.harness.start_state(&case.fixture)?.is_none() {
            too_large.push(what);
        }
    }
    notes.extend((!panics.is_empty()).then(|| {
        format!(
            "The kernel panics when no {} is free. Stock xv6 did so until 2022, so that is no bug.",
            panics.join(" or no ")
        )
    }));
    notes.extend(probed.has_no_log.then(|| {
        "The kernel was not tried with no free block, as stock xv6 without a log then gives out blocks past the end of the disk.".into()
    }));
    notes.extend((!too_large.is_empty()).then(|| {
        format!(
            "The disk is too large to fill, so the kernel was not tried with no free {}.",
            too_large.join(" or ")
        )
    }));
    Ok(notes)
}

pub fn run(settings: &Settings, scratch: &Path, listeners: Listeners) -> Result<Outcome> {
    let begin = |phase| (listeners.progress)(&Progress { phase, fraction: 0.0, calls: 0, bugs: 0 });
    begin(Phase::Build);
    let prober = probe::boot::start(settings, scratch)?;
    let start = Instant::now();
    begin(Phase::Layout);
    let probed = probe::probe(prober, settings)?;
    let mut subject = subject(&probed, settings);
    let harness = &subject.harness;
    let teller = Teller { listeners, subject: &subject, told_bugs: &Cell::new(0) };
    let mut search = Search::new(harness);

    let load = |folder| SavedCases::load_own(folder, SystemKind::Kernel, &subject.identity);
    let saved = settings.previous.as_deref().and_then(load).unwrap_or_default();
    if !saved.cases.is_empty() {
        begin(Phase::PreviousBugs);
    }
    let previous = saved.replay(harness)?;

    let cases = Cases::new(&probed);
    let mut run =
        |phase, purpose, cases| teller.run_cases(phase, &mut search, harness, (purpose, cases));
    run(Phase::EdgeCases, RunPurpose::EdgeCase, cases.edge())?;
    let unexcused = |mut cases: Vec<Case>| {
        cases.retain(|case| !is_excused(&probed, case.fixture.room));
        cases
    };
    run(Phase::FullDisk, RunPurpose::Explore, unexcused(cases.when_first_full()))?;
    run(Phase::FullDisk, RunPurpose::EdgeCase, unexcused(cases.when_full()))?;
    run(
        Phase::Kills,
        RunPurpose::Explore,
        if probed.can_be_killed { cases.kills() } else { Vec::new() },
    )?;
    let has_edge_cases = !harness.is_stopped();
    let random = |number| {
        let mut case = cases.random(settings.seed, number);
        if is_excused(&probed, case.fixture.room) {
            case.fixture.room = Room::Plenty;
        }
        case
    };
    let effort = Effort::new(settings.time, settings.sequences, USUAL_SEQUENCES);
    let mut completeness = teller.run_sequences(&mut search, harness, effort, random)?;
    // Another seed may have found them, and they must not drop out of the reports unfixed.
    let remaining = saved
        .cases
        .iter()
        .zip(&previous)
        .filter(|(_, bug)| bug.status() == PreviousStatus::StillThere);
    let remaining = remaining.map(|(saved, _)| saved.case.clone()).collect();
    teller.run_cases(Phase::Sequences, &mut search, harness, (RunPurpose::EdgeCase, remaining))?;
    search.finish(harness)?;
    if harness.is_stopped() {
        completeness = Completeness::Interrupted { has_edge_cases };
    }
    let (largest, tried) = (subject.harness.requirements.largest_file(), cases.largest_tried());
    let tried = if tried < largest {
        format!("; files of up to {tried} were tried")
    } else {
        String::new()
    };
    subject.notes.insert(1, format!("The largest file has {largest} bytes{tried}."));
    subject.notes.extend(full_disk_notes(&probed, cases)?);
    let (asked, limits, everyday) = (probed.asked, Vec::new(), Vec::new());
    let findings =
        Findings { subject, search, asked, limits, everyday, saved, previous, completeness };
    Outcome::new(findings, settings.seed, start.elapsed())
}

pub fn replay(given: &Settings, folder: &Path, scratch: &Path) -> Result<Replay> {
    let start = Instant::now();
    let (last_tree, mut saved) = replay::load(folder, SystemKind::Kernel)?;
    let last = saved.invocation.take().and_then(|own| serde_json::from_value(own).ok());
    let invocation = given.invocation.clone().or(last.unwrap_or_default());
    let settings = Settings { invocation, ..given.clone() };
    let harness = probe::probe(probe::boot::start(&settings, scratch)?, &settings)?.harness;
    let origin = (last_tree != identity(&harness.system))
        .then(|| format!("another tree: {}", escape(last_tree.as_bytes())));
    replay::run(&harness.general(), saved, origin, start)
}
