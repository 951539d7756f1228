//! Choosing how a driver is tried: with an oracle for its format, or by its answers alone.
//!
//! - With no format, or with a setup command, there is no oracle.
//! - Where each student chooses a variant, the driver writes a few files, and the variant that
//!   reads them back is its own. If none does, there is no oracle, but the handout still holds.
//! - Otherwise the driver is given an image from mkfs. If it does not read that, but can make files
//!   in its own way, there is no oracle. Every finding would be false.

use std::path::Path;
use std::sync::Arc;

use super::image::ImageOracle;
use super::invocation::Invocation;
use super::mount::command::{DriverCommand, is_our_mount, with_extra};
use super::mount::instance::Launcher;
use super::mount::setup;
use super::probe::calls::score_plain_use;
use super::probe::start::{Probe, enable_trace, existing_names};
use super::settings::Settings;
use crate::error::{AtHost, Result, fail};
use crate::finding::Code;
use crate::format::{Call, Course, Format, LayoutChoice};
use crate::text::{escape_name, quote};
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::{FolderSnapshot, Snapshot};
use crate::trial::shared::image::contents::{check_content, inspect};
use crate::trial::shared::image::oracle::{Oracle, StartState, WriteTiming};
use crate::trial::shared::model::Model;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::report::Subject;
use crate::trial::shared::runner::{Harness, RunPurpose, RunResult, Workarounds, run};

/// How far a driver's files may grow. One with its own layout may make a large, sparse image.
const GROWTH_WITH_FORMAT: u64 = 64 << 20;
const GROWTH_WITHOUT_FORMAT: u64 = 8 << 30;
const USUAL_ARGUMENTS: &[&str] = &["-f", "-s", "{mount}"];
/// The format in which chalkfs's own mount stands in for a driver of any format.
const ROOMY_FORMAT: &str = "lard --size 64M";

pub struct Selection {
    pub harness: Harness<Launcher>,
    /// With the variant that was detected.
    pub format: Option<Format>,
    /// How a script starts a driver that is not chalkfs's own mount, and how it starts that.
    pub usual_arguments: Option<&'static [&'static str]>,
    pub own_arguments: Vec<String>,
    pub notes: Vec<String>,
    /// The driver, as the saved cases name it.
    identity: String,
}

impl Selection {
    pub fn into_subject(self, settings: &Settings) -> Subject {
        let command = &self.harness.system.command;
        let spared = command.spared_images.iter().map(|image| {
            let image = escape_name(image);
            format!("{image} was not used or changed: the driver got scratch images in its place.")
        });
        Subject {
            harness: self.harness.general(),
            format: self.format,
            name: command.name(),
            word: quote(&command.program),
            identity: self.identity.clone(),
            invocation: Invocation::of(settings).and_then(|own| serde_json::to_value(own).ok()),
            notes: spared.chain(self.notes.iter().cloned()).collect(),
            reporter: Arc::new(self),
        }
    }
}

fn identity(command: &DriverCommand, format: Option<Format>) -> String {
    let arguments = command.arguments.iter().map(escape_name);
    let words: Vec<_> = [escape_name(&command.program)].into_iter().chain(arguments).collect();
    format!("{}\t{}", format.map_or("any", Format::name), words.join(" "))
}

struct Selector<'a> {
    settings: &'a Settings,
    scratch: &'a Path,
    course: &'static Course,
    is_ours: bool,
}

pub fn select(settings: &Settings, scratch: &Path) -> Result<Selection> {
    let course = settings.format.map_or(&Course::PLAIN, Format::course);
    let selector = Selector { settings, scratch, course, is_ours: is_our_mount(&settings.driver) };
    let (mut harness, format, note) = match (settings.format, &settings.setup) {
        (format, Some(line)) => (selector.after_setup(line)?, format, None),
        (None, None) => (selector.without_oracle(StartState::default())?, None, None),
        (Some(format), None) if course.layout == LayoutChoice::Variant && !selector.is_ours => {
            selector.with_own_variant(format)?
        }
        (Some(format), None) => selector.with_format(format)?,
    };
    if harness.requirements.calls.is_empty() {
        let name = format.map_or("the driver".into(), |format| format.to_string());
        fail!(InvalidInput, "no call is left to try: {name} does not support any of those");
    }
    let plain = harness.start_state(&Fixture::default())?.unwrap_or_default();
    if harness.oracle.is_none() {
        harness.requirements.existing_names = existing_names(&harness.system, &plain.files)?;
    }
    harness.requirements.unassigned.retain(|call| settings.allows_unassigned(*call));
    let identity = identity(&harness.system.command, settings.format);
    let mut notes = Vec::from_iter(note);
    if !selector.is_ours {
        let given = harness.system.command.arguments.len();
        enable_trace(Arc::make_mut(&mut harness.system), &plain.files)?;
        if harness.system.command.arguments.len() > given {
            notes.push("The driver does not pass its first option on to libfuse, so it was given that twice.".into());
        }
    }
    Ok(Selection {
        identity,
        harness,
        format,
        usual_arguments: selector.is_ours.then(|| selector.usual_arguments()),
        own_arguments: selector.own_arguments(),
        notes,
    })
}

/// Runs a case once, as it stands.
fn replay(harness: &Harness<Launcher>, case: Case) -> Result<RunResult> {
    run(&harness.general(), &case, RunPurpose::Replay(0), &Workarounds::default(), false)
}

type OracleChoice = (Harness<Launcher>, Option<Format>, Option<String>);

impl Selector<'_> {
    fn usual_arguments(&self) -> &'static [&'static str] {
        if self.settings.format.is_some() { self.course.arguments } else { USUAL_ARGUMENTS }
    }

    fn own_arguments(&self) -> Vec<String> {
        let format =
            self.settings.format.iter().flat_map(|format| ["-t".into(), format.to_string()]);
        let [options, paths] =
            [["-f", "--no-sync"], ["{image}", "{mount}"]].map(|words| words.map(String::from));
        options.into_iter().chain(format).chain(paths).collect()
    }

    /// `prepared` is what a driver without a format finds in its folder.
    fn launcher(&self, prepared: Option<&FolderSnapshot>) -> Result<Launcher> {
        let Settings { driver, arguments, input, timeout, is_stopped, .. } = self.settings;
        let own = self.own_arguments();
        let own: Vec<&str> = own.iter().map(String::as_str).collect();
        let usual = if self.is_ours { &own[..] } else { self.usual_arguments() };
        let arguments = &match (&arguments[..], &self.settings.extra_arguments[..]) {
            (_, []) => arguments.clone(),
            ([], extra) => with_extra(&usual.iter().map(Into::into).collect::<Vec<_>>(), extra),
            (given, extra) => with_extra(given, extra),
        };
        let mut command = DriverCommand::new(driver, usual, self.course.image_name);
        command.input.clone_from(input);
        command.is_ours = self.is_ours;
        Ok(Launcher {
            command: match prepared {
                Some(files) => command.with_local_arguments(arguments, files),
                None => command.with_arguments(arguments, usual)?,
            },
            own_format: None,
            scratch: self.scratch.into(),
            timeout: *timeout,
            most_growth: if prepared.is_some() {
                GROWTH_WITHOUT_FORMAT
            } else {
                GROWTH_WITH_FORMAT
            },
            can_trace: false,
            is_stopped: is_stopped.clone(),
            lingers: Arc::default(),
            outlived_eios: Arc::default(),
        })
    }

    fn after_setup(&self, line: &str) -> Result<Harness<Launcher>> {
        let here = std::env::current_dir()?;
        let line = setup::expand(line, &here, self.course.image_name);
        let files = setup::run(&line, self.scratch, &self.settings.is_stopped)?;
        let start = StartState {
            files,
            commands: vec![line],
            is_from_setup: true,
            ..StartState::default()
        };
        match self.settings.format {
            Some(format) if self.course.layout == LayoutChoice::Variant => {
                let launcher = self.launcher(Some(&start.files))?;
                Ok(Harness {
                    system: launcher.into(),
                    ..self.with_handout_alone(format, start.into())?
                })
            }
            _ => self.without_oracle(start),
        }
    }

    fn without_oracle(&self, mut start: StartState) -> Result<Harness<Launcher>> {
        let launcher = self.launcher(Some(&start.files))?;
        let format =
            self.settings.format.map_or(ROOMY_FORMAT.into(), |format| format.name().to_owned());
        let mkfs = format!("mkfs -q -t {format} {}", self.course.image_name);
        start.commands_for_our_mount = (!self.is_ours).then(|| vec![mkfs]);
        // A handout that starts a driver with -s asks for no locks.
        let threads = launcher.command.has_one_thread().then_some(Feature::Threads);
        let off: Vec<Feature> = threads.into_iter().chain([Feature::DirectIo]).collect();
        let mut requirements =
            Requirements::unknown(self.settings.calls(), self.settings.features(&off));
        requirements.unassigned = Call::all().filter(|call| !requirements.asks(*call)).collect();
        Ok(Harness { system: launcher.into(), requirements, oracle: None, empty: start.into() })
    }

    fn with_oracle(&self, oracle: ImageOracle) -> Result<Harness<Launcher>> {
        Ok(Harness {
            system: self.launcher(None)?.into(),
            requirements: oracle
                .requirements(&self.settings.calls(), self.settings.features(&[]))?,
            oracle: Some(Arc::new(oracle)),
            empty: Arc::default(),
        })
    }

    /// The same with the course's calls and every feature, for the samples below.
    fn for_samples(&self, harness: &Harness<Launcher>) -> Harness<Launcher> {
        let mut harness = harness.clone();
        harness.requirements.calls = self.course.calls.into();
        harness.requirements.features = Feature::all().collect();
        harness
    }

    fn with_handout_alone(
        &self,
        format: Format,
        start: Arc<StartState>,
    ) -> Result<Harness<Launcher>> {
        let mut harness = self.with_oracle(ImageOracle::new(format, self.scratch)?)?;
        harness.requirements.handout.iter_mut().for_each(|handout| handout.entries_tolerance = 2);
        Ok(Harness { oracle: None, empty: start, ..harness })
    }

    fn with_format(&self, format: Format) -> Result<OracleChoice> {
        let mut oracle = ImageOracle::new(format, self.scratch)?;
        oracle.starts_from_zeros = false;
        let harness = self.with_oracle(oracle)?;
        let requirements = &harness.requirements;
        let [one, two] =
            ["f", "g"].map(|stem| requirements.file_in(requirements.file_directory(), stem));
        let sample = Fixture::default().file(&one, 9).file(&two, 600);
        let start = harness.start_state(&sample)?.unwrap_or_default();
        let mut probe = Probe::new(&harness.system, &start.files)?;
        let no_start = probe.require_life();
        let sees_a_name =
            probe.names_in("/").iter().any(|name| one.as_bytes()[1..].starts_with(name))
                || probe.finds(&one) && !probe.finds("/none");
        drop(probe);
        let queries =
            [&one, &two].map(|path| [Operation::Stat(path.clone()), Operation::read(path)]);
        let samples = self.for_samples(&harness);
        // Where the course fixes the layout, a driver that misreads it has a bug.
        let is_fixed = self.course.layout != LayoutChoice::Own;
        let reads_ours = sees_a_name
            && (is_fixed
                || replay(&samples, Case::new(sample, queries.concat()))?.failure.is_none());
        if !reads_ours
            && let Some((own, score)) = self.best_blank_start(&harness)?
            && (score > 0 || !is_fixed)
        {
            let note = format!(
                "The driver does not read an image from mkfs -t {format}, so it was tried without \
                 that layout, as with -t any."
            );
            return Ok((own, Some(format), Some(note)));
        }
        no_start?;
        let mut oracle = ImageOracle::new(format, self.scratch)?;
        oracle.starts_from_zeros = false;
        oracle.timing = self.timing(&samples, oracle.timing)?;
        Ok((self.with_oracle(oracle)?, Some(format), None))
    }

    /// Drivers differ in what they want before their first start: no image, an empty file, zeros, or
    /// an empty filesystem. None if the driver mounts with none of them.
    fn best_blank_start(
        &self,
        with_oracle: &Harness<Launcher>,
    ) -> Result<Option<(Harness<Launcher>, usize)>> {
        const ALL_WORKS: usize = 3;
        let name = self.course.image_name;
        let zeros = |len: u64| StartState {
            files: FolderSnapshot::of_file(name, Snapshot::zeros(len)),
            commands: vec![format!("truncate -s {len} {name}")],
            ..StartState::default()
        };
        let formatted = with_oracle.start_state(&Fixture::default())?.map(|start| StartState {
            files: start.files.clone(),
            commands: start.commands.clone(),
            ..StartState::default()
        });
        let starts = [StartState::default(), zeros(0), zeros(16 << 20), zeros(2 << 30)];
        let mut best: Option<(Harness<Launcher>, usize)> = None;
        for start in starts.into_iter().chain(formatted) {
            let mut harness = self.without_oracle(start)?;
            Arc::make_mut(&mut harness.system).command = with_oracle.system.command.clone();
            let mut probe = Probe::new(&harness.system, &harness.empty.files)?;
            probe.finds("/");
            let score = probe.is_alive().then(|| score_plain_use(&mut probe));
            drop(probe);
            if let Some(score) =
                score.filter(|score| best.as_ref().is_none_or(|(_, best)| score > best))
            {
                best = Some((harness, score));
            }
            if score == Some(ALL_WORKS) {
                break;
            }
        }
        Ok(best)
    }

    /// Checking the image of a driver that writes late would take a remount after every call.
    fn timing(&self, samples: &Harness<Launcher>, allowed: WriteTiming) -> Result<WriteTiming> {
        if allowed == WriteTiming::AtOnce {
            return Ok(allowed);
        }
        let requirements = &samples.requirements;
        let file = requirements.file_in(requirements.file_directory(), "f");
        let calls = [
            Operation::Mkdir("/d".into()),
            Operation::Create(file.clone()),
            Operation::write(&file, 0, Data::text(0, 9)),
            Operation::Unlink(file),
        ];
        Ok(if replay(samples, Case::of(calls))?.wrote_late {
            WriteTiming::AtUnmount
        } else {
            allowed
        })
    }

    fn with_own_variant(&self, format: Format) -> Result<OracleChoice> {
        let new = |format| ImageOracle::new(format, self.scratch);
        let zeros = new(format)?.start_state(&Fixture::default())?.unwrap_or_default();
        let blind = self.with_handout_alone(format, zeros.clone())?;
        Probe::new(&blind.system, &zeros.files)?.require_life()?;
        let samples = self.for_samples(&blind);
        let found = self.detect_variant(format, &samples)?;
        if found.is_none() && format.variant().is_none() {
            let note = format!(
                "The driver's layout was not recognised, so only its answers were checked, as with \
                 -t any. To check its images too, name the layout: -t {}:VARIANT.",
                format.name()
            );
            return Ok((blind, Some(format), Some(note)));
        }
        // What the user has named is only part of a variant, and the images tell the rest.
        let (layout, is_certain) = found.unwrap_or((format, false));
        let can_make = is_certain && new(layout).is_ok();
        let oracle = |takes_our_images, timing| {
            let mut oracle = new(if can_make { layout } else { format })?;
            (oracle.layout, oracle.takes_our_images, oracle.timing) =
                (layout, takes_our_images, timing);
            if found.is_some() && !is_certain {
                oracle.doubtful_codes = vec![Code::Leak, Code::MarkedFree];
            }
            self.with_oracle(oracle)
        };
        let samples = self.for_samples(&oracle(false, WriteTiming::Eventually)?);
        let takes_our_images = can_make && works_with_our_image(&samples)?;
        let note = (!takes_our_images).then(|| {
            "The driver does not work with images from mkfs, so it was not tried on a full disk.".into()
        });
        let timing = self.timing(&samples, WriteTiming::Eventually)?;
        Ok((oracle(takes_our_images, timing)?, Some(layout), note))
    }

    /// Has the driver write a few files, and asks which variant reads them back. Also returns
    /// whether it is certain how that variant marks free blocks.
    fn detect_variant(
        &self,
        format: Format,
        samples: &Harness<Launcher>,
    ) -> Result<Option<(Format, bool)>> {
        for sample in variant_samples(&samples.requirements) {
            let result = replay(samples, Case::new(sample.clone(), []).made_by_calls())?;
            let file = tempfile::NamedTempFile::new_in(self.scratch).at_host(self.scratch)?;
            result.images[1].save(file.path())?;
            let Ok(image) = inspect(file.path(), Some(format)) else { continue };
            let info = image.info();
            if info.errors() == 0 && check_content(&image, &Model::of(&sample), &[]).is_none() {
                return Ok(Some((info.exact_format(), info.read_only_reason().is_none())));
            }
        }
        Ok(None)
    }
}

/// The larger sample tells more variants apart, and the smaller meets fewer bugs.
fn variant_samples(requirements: &Requirements) -> [Fixture; 2] {
    let block = requirements.block;
    let small = Fixture::default().file(&requirements.file_in("/d", "a"), 3 * block - 20);
    let large = small.clone().file(&requirements.file_in("/e", "b"), 100);
    [large.file(&requirements.file_in("/f", "c"), 17 * block + 100), small]
}

/// Whether the driver reads an image from our mkfs, and adds to it without harm.
fn works_with_our_image(samples: &Harness<Launcher>) -> Result<bool> {
    let requirements = &samples.requirements;
    let [sample, _] = variant_samples(requirements);
    let new = requirements.file_in("/g", "n");
    let files = sample.present().filter(|item| item.content.is_some());
    let reads: Vec<Operation> = files.map(|item| Operation::read(&item.path)).collect();
    let changes = [
        Operation::Mkdir("/g".into()),
        Operation::Create(new.clone()),
        Operation::write(&new, 0, Data::text(9, 2 * requirements.block + 9)),
    ];
    let result = replay(samples, Case::new(sample, reads.into_iter().chain(changes)))?;
    Ok(result.failure.is_none() && result.calls > 0)
}
