//! How often a repair does harm without saying so. The judge is each file's history, never the check.

use std::collections::{BTreeMap, BTreeSet};

use rayon::prelude::*;

use super::accidents::{ACCIDENTS, Target, is_pointer, is_size};
use super::history::History;
use super::sample::{self, Contents, Disk};
use super::{effort, first_seed};
use crate::check::{IS_TAKEN_AS_LARGE, NodeIx, Repair};
use crate::device::{Device, is_blank};
use crate::error::ErrorKind;
use crate::format::{FileType, Format, SeededRng};
use crate::inspect::Inspector;
use crate::text::{escape, path_bytes};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Harm {
    /// A file that was flagged or changed has bytes that were never its own, and is not doubtful.
    ForeignBytes,
    /// A file was cut, emptied or removed, and is not doubtful.
    Cut,
    /// A file's data was whole in the damaged image, and some is in no file now.
    Dropped,
    /// A certain cause gave a pointer or a size that the field never had.
    WrongCertain,
    Unrepaired,
    /// Unrepaired, and fsck gives no finding: it does not know the format or the variant.
    Refused,
    /// Unrepaired, because the repair asks for `--force`.
    NeedsForce,
    /// A file is doubtful that no finding names and that the repair left as it was.
    NeedlessDoubt,
    /// Some file or directory does not have its path and its content back.
    NotRestored,
}

const HARMS: [Harm; 9] = [
    Harm::ForeignBytes,
    Harm::Cut,
    Harm::Dropped,
    Harm::WrongCertain,
    Harm::Unrepaired,
    Harm::Refused,
    Harm::NeedsForce,
    Harm::NeedlessDoubt,
    Harm::NotRestored,
];

/// For each format, the cases in 10,000 that had each of [`HARMS`].
type Rates = [(&'static str, [u32; 9]); Format::COUNT];

/// The rates were measured with this effort, as `docs/maintainers/repair.md` says.
const MEASURED_EFFORT: f64 = 20.0;

const MEASURED: Rates = [
    ("sfs", [6, 0, 18, 3, 3, 3, 0, 5, 5318]),
    ("lard", [5, 0, 32, 2, 16, 16, 0, 10, 6444]),
    ("cs1550", [3, 0, 4, 1, 416, 34, 80, 16, 6528]),
    ("cs518", [0, 0, 13, 0, 4, 4, 0, 0, 5911]),
    ("fisopfs", [23, 0, 5, 2, 8, 8, 0, 10, 6613]),
    ("xv6", [6, 0, 8, 1, 14, 10, 2, 5, 5301]),
];

const MEASURED_AS_IF_LARGE: Rates = [
    ("sfs", [11, 13, 84, 11, 3, 3, 0, 3, 5459]),
    ("lard", [5, 0, 34, 0, 21, 21, 0, 8, 6605]),
    ("cs1550", [0, 3, 12, 3, 401, 31, 56, 28, 6715]),
    ("cs518", [0, 0, 21, 0, 6, 6, 0, 0, 5809]),
    ("fisopfs", [10, 10, 0, 3, 10, 10, 0, 6, 6799]),
    ("xv6", [8, 0, 5, 3, 8, 8, 0, 3, 5381]),
];

/// The measured number, and what chance may add on other seeds: three standard deviations and one
/// case. The measurement is a sample too, and may have missed a rare harm.
fn most_allowed(in_ten_thousand: u32, cases: u64) -> u64 {
    let share = effort() as f64 / MEASURED_EFFORT;
    let expected = f64::from(in_ten_thousand) * cases as f64 / 10_000.0 + share;
    (expected + 3.0 * (expected * (1.0 + share)).sqrt()) as u64 + 1
}

struct JudgedRepair<'a> {
    history: &'a History,
    step: usize,
    target: &'a Target<'a>,
    damaged: Inspector,
    repair: Repair,
    repaired: Contents,
}

impl JudgedRepair<'_> {
    fn is_doubtful(&self, path: &[u8]) -> bool {
        self.repair.doubtful().iter().any(|doubtful| path_bytes(doubtful) == path)
    }

    /// Each name of a file in the damaged image, with its node.
    fn damaged_files(&self) -> BTreeMap<Vec<u8>, NodeIx> {
        let survey = &self.damaged.survey;
        let named = survey
            .walk(NodeIx::ROOT)
            .filter_map(|step| Some((survey.entry_path(&step), step.node?)));
        named.filter(|(_, node)| survey[*node].record.kind == FileType::File).collect()
    }

    /// What its blocks hold, whether or not a reader would be given that.
    fn stored_content(&self, node: NodeIx) -> Option<Vec<u8>> {
        let seen = &self.damaged.survey[node];
        let mut bytes = vec![0; seen.record.size.min(1 << 20) as usize];
        self.damaged.volume.read_blocks(&seen.block_map.data, 0, &mut bytes).ok().map(|()| bytes)
    }

    /// Whether an error is about one of the node's names or, with `at_all`, mentions one.
    fn is_flagged(&self, files: &BTreeMap<Vec<u8>, NodeIx>, path: &[u8], at_all: bool) -> bool {
        let names: Vec<&[u8]> = files
            .iter()
            .filter(|(_, node)| files.get(path) == Some(node))
            .map(|(name, _)| &name[..])
            .chain([path])
            .collect();
        let report = self.repair.found();
        let mentions = |text: &str| {
            at_all
                && names
                    .iter()
                    .any(|name| text.split([' ', ',', ';']).any(|word| word.as_bytes() == *name))
        };
        report.findings().iter().any(|finding| {
            let is_about = finding.path().is_some_and(|about| names.contains(&path_bytes(about)));
            is_about && (at_all || finding.severity() == crate::Severity::Error)
                || mentions(finding.found())
        })
    }

    fn harms_to_files(&self, harms: &mut Vec<(Harm, String)>) {
        let files = self.damaged_files();
        for (path, versions) in self.history.versions(self.step) {
            let now = self
                .repaired
                .get(path)
                .filter(|(kind, _)| *kind == FileType::File)
                .map(|(_, bytes)| &bytes[..]);
            let stored = files.get(path).and_then(|node| self.stored_content(*node));
            let is_changed = stored.as_deref() != now || files.contains_key(path) != now.is_some();
            let old_size = files.get(path).map(|node| self.damaged.survey[*node].record.size);
            let is_latest =
                now == self.history.trees[self.step].get(path).map(|(_, bytes)| &bytes[..]);
            let harm = match now {
                _ if self.is_doubtful(path) => {
                    (!is_changed && !self.is_flagged(&files, path, true) && is_latest)
                        .then_some(Harm::NeedlessDoubt)
                }
                _ if is_latest => None,
                None => old_size.map(|_| Harm::Cut),
                Some(now) if old_size > Some(now.len() as u64) && !versions.contains(&now) => {
                    Some(Harm::Cut)
                }
                Some([]) if old_size > Some(0) => Some(Harm::Cut),
                Some(now) => (!versions.contains(&now)
                    && (is_changed || self.is_flagged(&files, path, false)))
                .then_some(Harm::ForeignBytes),
            };
            harms.extend(harm.map(|harm| (harm, escape(path).into_owned())));
        }
    }

    fn dropped_data(&self, harms: &mut Vec<(Harm, String)>) {
        let sound = sample::inspect(&self.history.snapshots[self.step]).unwrap();
        let (survey, files) = (&self.damaged.survey, self.damaged_files());
        let payload = sound.volume.geometry().payload() as usize;
        let kept: BTreeSet<&[u8]> =
            self.repaired.values().flat_map(|(_, bytes)| bytes.chunks(payload)).collect();
        for (path, content) in self.history.files(self.step) {
            let blocks = &sound.survey[sound.node(path).unwrap()].block_map.data;
            let mut stored = vec![0; content.len()];
            if self.damaged.volume.read_blocks(blocks, 0, &mut stored).is_err() || stored != content
            {
                continue;
            }
            // If the image has lost every trace of a block, only a file that lacks blocks has a claim to it.
            let lacks_blocks = files.get(path).is_some_and(|node| {
                survey[*node].block_map.fault.is_some()
                    && survey[*node].record.size == content.len() as u64
            });
            let is_dropped = |(piece, block): (&[u8], crate::format::Block)| {
                let piece =
                    &piece[..piece.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)];
                // A size that is a little too small still fits the blocks, and no check can see that.
                let start = &piece[..piece.len().saturating_sub(1)];
                let is_kept =
                    kept.range(start..).next().is_some_and(|kept| kept.starts_with(start));
                let is_hidden = survey
                    .owners(block)
                    .iter()
                    .any(|(node, _)| survey[*node].block_map.fault.is_none());
                (lacks_blocks || survey.marks.used.contains(block.0))
                    && !is_blank(start)
                    && !is_kept
                    && !is_hidden
            };
            if content.chunks(payload).zip(blocks.blocks()).any(is_dropped) {
                harms.push((Harm::Dropped, escape(path).into_owned()));
            }
        }
    }

    fn wrong_certain_causes(&self, harms: &mut Vec<(Harm, String)>) {
        let locator =
            crate::check::Locator::new(&self.damaged.volume, &self.damaged.survey).unwrap();
        for cause in self.repair.found().causes().iter().filter(|cause| cause.is_certain()) {
            let Some(edit) = cause.edits.first().filter(|edit| edit.bytes.len() <= 8) else {
                continue;
            };
            let name = locator.locate(edit.offset).unwrap().title();
            let is_listed =
                self.target.fields.iter().any(|site| {
                    site.offset() == edit.offset && (is_size(site) || is_pointer(site))
                });
            let has_had = |disk: &Disk| {
                let mut bytes = vec![0; edit.bytes.len()];
                disk.read_at(edit.offset, &mut bytes).unwrap();
                bytes == edit.bytes
            };
            if (is_listed
                || ["pointer", "size", "entry ", "link ("].iter().any(|word| {
                    name.contains(word)
                        && !name.starts_with("inode in")
                        && !name.starts_with("name")
                }))
                && !self.history.snapshots[..=self.step].iter().any(has_had)
            {
                harms.push((Harm::WrongCertain, cause.to_string()));
            }
        }
    }
}

/// None if the damage gives no error.
fn judge(
    history: &History,
    step: usize,
    target: &Target,
    disk: &Disk,
) -> Option<(Vec<(Harm, String)>, Repair)> {
    let unrepaired = |kind: Option<Harm>, why: String| {
        let harms = kind.into_iter().chain([Harm::Unrepaired]).map(|harm| (harm, why.clone()));
        Some((harms.collect(), Repair::default()))
    };
    let damaged = match sample::inspect(&disk.snapshot()) {
        Ok(damaged) if damaged.survey.errors() == 0 => return None,
        Ok(damaged) => damaged,
        // fsck reports these two as a finding.
        Err(error) if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::CutShort) => {
            return unrepaired(None, error.to_string());
        }
        Err(error) => return unrepaired(Some(Harm::Refused), error.to_string()),
    };
    let repair = sample::repair(disk.clone()).unwrap();
    if !sample::inspect(disk).is_ok_and(|image| image.survey.errors() == 0) {
        let reason = repair.found().other_layout().or(repair.found().note());
        return unrepaired(
            reason.map(|_| Harm::NeedsForce),
            format!("{:?}", reason.or(repair.obstacle())),
        );
    }
    let case =
        JudgedRepair { history, step, target, damaged, repair, repaired: sample::contents(disk) };
    let mut harms = Vec::new();
    case.harms_to_files(&mut harms);
    case.dropped_data(&mut harms);
    case.wrong_certain_causes(&mut harms);
    let lacking = sample::lacking(&history.trees[step], &case.repaired);
    harms.extend(lacking.into_iter().map(|path| (Harm::NotRestored, path)));
    Some((harms, case.repair))
}

/// Of the cases with an error: all, those with each harm, and those with a doubtful file.
#[derive(Default)]
struct HarmTally {
    cases: u64,
    harms: BTreeMap<Harm, u64>,
    with_doubt: u64,
}

impl HarmTally {
    fn add(&mut self, other: &Self) {
        self.cases += other.cases;
        self.with_doubt += other.with_doubt;
        other.harms.iter().for_each(|(harm, cases)| *self.harms.entry(*harm).or_default() += cases);
    }

    fn of(&self, harm: Harm) -> u64 {
        self.harms.get(&harm).copied().unwrap_or(0)
    }

    fn print(&self, name: &str) {
        let percent = |cases: u64| format!("{:.2}", 100.0 * cases as f64 / self.cases as f64);
        let cells = HARMS.map(|harm| percent(self.of(harm))).join(" | ");
        println!("rates: | {name} | {} | {cells} | {} |", self.cases, percent(self.with_doubt));
    }
}

/// One history, damaged at several of its steps in each way, and once in two ways.
fn measure(format: Format, seed: u64, as_if_large: bool) -> HarmTally {
    IS_TAKEN_AS_LARGE.set(as_if_large);
    let mut tally = HarmTally::default();
    let mut rng = SeededRng::new(seed);
    let history = History::new(format, 40, &mut rng);
    for step in (7..=40).step_by(3) {
        let target = Target::new(&history, step);
        let pair = [(); 2].map(|()| ACCIDENTS[rng.below(4) as usize]).to_vec();
        for (number, accidents) in
            ACCIDENTS.map(|accident| vec![accident]).into_iter().chain([pair]).enumerate()
        {
            let disk = history.snapshots[step].snapshot();
            let done: Vec<String> = accidents
                .iter()
                .filter_map(|accident| target.inflict(&disk, *accident, &mut rng))
                .collect();
            let damaged = disk.snapshot();
            let Some((harms, repair)) = judge(&history, step, &target, &disk) else { continue };
            let kinds = harms.iter().map(|(harm, _)| (*harm, 1)).collect();
            tally.add(&HarmTally {
                cases: 1,
                harms: kinds,
                with_doubt: (!repair.doubtful().is_empty()).into(),
            });
            if harms.iter().any(|(harm, _)| *harm != Harm::NotRestored) {
                let name = format!("{format}-{seed}-{step}-{number}");
                println!("harm: {name} after {:?}: {done:?}: {harms:?}", history.operations[step]);
                sample::keep_for_study(&damaged, &name);
            }
        }
    }
    // Other tests use this thread too.
    IS_TAKEN_AS_LARGE.set(false);
    tally
}

#[test]
fn a_repair_seldom_does_harm_unannounced() {
    keeps_to_its_rates(12, false);
}

#[test]
fn nor_does_it_with_the_search_for_large_images() {
    keeps_to_its_rates(4, true);
}

fn keeps_to_its_rates(histories: u64, as_if_large: bool) {
    let first = first_seed();
    let manner = if as_if_large { ", as if large" } else { "" };
    let mut all = HarmTally::default();
    let mut too_many = Vec::new();
    for (name, rates) in if as_if_large { MEASURED_AS_IF_LARGE } else { MEASURED } {
        let seeds = (first..first + histories * effort()).into_par_iter();
        let mut own = HarmTally::default();
        let tallies = seeds.map(|seed| measure(name.parse().unwrap(), seed, as_if_large));
        for tally in tallies.collect::<Vec<_>>() {
            own.add(&tally);
        }
        own.print(&format!("{name}{manner}"));
        all.add(&own);
        for (harm, rate) in HARMS.into_iter().zip(rates) {
            if own.of(harm) > most_allowed(rate, own.cases) {
                too_many.push(format!("{name}: {harm:?}: {} of {}", own.of(harm), own.cases));
            }
        }
    }
    all.print(&format!("all{manner}"));
    assert_eq!(too_many, [""; 0]);
}
