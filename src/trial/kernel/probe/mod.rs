//! Finding out what a kernel has.
//!
//! 1. `boot` builds it, and boots it once.
//! 2. `samples` finds when it writes to the disk, whether chalkfs reads its files and its symlinks,
//!    and whether it reads chalkfs's.
//! 3. `pointers` finds the pointers that no file in the image shows.
//!
//! What goes wrong here is not reported. The cases make the same calls again.

pub mod boot;
mod pointers;
mod prober;
mod samples;

use std::sync::Arc;

use self::prober::{Prober, format_of};
use self::samples::Layout;
use super::build::built::Kernel;
use super::machine::requests::log_header;
use super::oracle::KernelOracle;
use super::settings::{ANY, Settings};
use crate::error::Result;
use crate::format::{Call, Format};
use crate::text::escape;
use crate::trial::shared::case::operation::MOST_BYTES;
use crate::trial::shared::image::oracle::WriteTiming;
use crate::trial::shared::image::watch::Scope;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::runner::Harness;

/// The kernel writes so many blocks itself in about five seconds.
const MOST_WRITTEN_BLOCKS: u64 = 2000;
/// Without a layout, the free space is not known. A stock x86 disk has more than this.
const FEWEST_FREE_BLOCKS: u64 = 270;

/// All that the cases and the report need to know.
pub struct Probed {
    pub harness: Harness<Kernel>,
    /// With those that the kernel turned out not to implement.
    pub asked: Vec<Call>,
    /// The sizes up to which a file can be put in the image beforehand, and can be tried at all.
    pub most_prepared: u64,
    pub most_tried: u64,
    pub can_be_killed: bool,
    /// Its layout is known, and is from before xv6 had a log.
    pub has_no_log: bool,
    pub notes: Vec<String>,
}

/// What step 2 has found.
struct Samples {
    /// Or why no image can be checked.
    layout: std::result::Result<Layout, String>,
    timing: WriteTiming,
    takes_our_files: bool,
}

fn take_samples(prober: &mut Prober, named: Option<&str>) -> Result<Samples> {
    let given: Option<Format> = named.filter(|name| *name != ANY).map(str::parse).transpose()?;
    let mut layout = match named {
        Some(ANY) => Err("--type any was given".into()),
        _ => samples::layout_of(prober, given)?,
    };
    let known = layout.as_ref().ok();
    let (writing, takes_our_files) = rayon::join(
        || samples::probe_writing(prober, known),
        || known.map_or(Ok(false), |(pointers, _)| samples::takes_our_files(prober, *pointers)),
    );
    let ((timing, doubt), takes_our_files) = (writing?, takes_our_files?);
    let lacks_symlinks =
        prober.requirements.asks(Call::Symlink) && !samples::probe_symlink(prober, known)?;
    layout.iter_mut().for_each(|(_, scope)| scope.lacks_symlinks = lacks_symlinks);
    if timing.is_none() {
        prober.requirements.features.retain(|feature| *feature != Feature::Persistence);
        layout = Err("nothing that the kernel writes reaches the disk, so no reboot was tried either. If it has a call that saves its changes, name that with --sync".into());
    } else if let Some(doubt) = doubt.filter(|_| given.is_none()) {
        layout = Err(doubt);
    }
    Ok(Samples { layout, timing: timing.unwrap_or(WriteTiming::AtUnmount), takes_our_files })
}

/// Step 3, unless the user `has_named` the layout.
fn with_oracle(
    prober: &mut Prober,
    samples: &Samples,
    (pointers, scope): Layout,
    has_named: bool,
) -> Result<Probed> {
    let (&Samples { timing, takes_our_files, .. }, block) = (samples, prober.requirements.block);
    let image = prober.inspect(&prober.empty_image(), pointers)?;
    let usage = image.as_ref().and_then(|image| image.volume.usage().ok());
    let has_log = image.as_ref().and_then(log_header).is_some();
    let free = usage.map_or(0, |usage| usage.free_blocks);
    // A file needs pointer blocks too, and a case has small files beside it.
    let room = ((free - free / 64).saturating_sub(40) * block).min(MOST_BYTES - 64 * block);
    let room = if takes_our_files { room } else { room.min(MOST_WRITTEN_BLOCKS * block) };
    let pointers =
        if has_named { pointers } else { pointers::find(prober, pointers, room, takes_our_files)? };
    let (layout, readable) = (format_of(pointers)?, pointers.blocks() * block);
    prober.kernel.layout = Some(layout);
    prober.requirements.pointer_starts = pointers::starts_of(pointers);
    let notes = [
        (
            scope.lacks_symlinks,
            "chalkfs does not read this kernel's symlinks, so an image was checked only while it had none.",
        ),
        (
            !takes_our_files,
            "The kernel does not work with files that chalkfs puts in its image, so it was not tried on a full disk or killed during writes.",
        ),
        (
            timing == WriteTiming::AtUnmount,
            "The kernel writes to the disk only on sync, so it was not killed during writes.",
        ),
    ];
    prober.notes.extend(notes.into_iter().filter(|(holds, _)| *holds).map(|(_, note)| note.into()));
    let mut oracle =
        KernelOracle::new(layout, block, prober.empty.clone(), &prober.kernel.built.scratch);
    oracle.scope = Scope { largest_file: Some(readable), ..scope };
    (oracle.timing, oracle.takes_our_files) = (timing, takes_our_files);
    let mut probed = without_oracle(prober);
    probed.harness.oracle = Some(Arc::new(oracle));
    Ok(Probed {
        most_prepared: if takes_our_files { readable.min(room) } else { 0 },
        most_tried: room
            .min(readable + MOST_WRITTEN_BLOCKS * block)
            .min(prober.requirements.largest_file()),
        can_be_killed: timing != WriteTiming::AtUnmount && has_log,
        has_no_log: !has_log,
        ..probed
    })
}

fn without_oracle(prober: &Prober) -> Probed {
    let requirements = &prober.requirements;
    let absent = requirements.absent.iter().map(|(call, _)| call);
    Probed {
        harness: prober.harness(prober.empty.clone()),
        asked: requirements.calls.iter().chain(absent).copied().collect(),
        most_prepared: 0,
        most_tried: (FEWEST_FREE_BLOCKS * requirements.block).min(requirements.largest_file()),
        can_be_killed: false,
        has_no_log: false,
        notes: summary(prober).into_iter().chain(prober.notes.clone()).collect(),
    }
}

/// Steps 2 and 3.
pub fn probe(mut prober: Prober, settings: &Settings) -> Result<Probed> {
    let is_wanted = |call: &Call| !settings.unwanted_calls.contains(call);
    // The samples need the stock calls, whatever the cases are to leave out.
    prober.requirements.calls.retain(|call| *call != Call::Symlink || is_wanted(call));
    let named = settings.invocation.layout.as_deref();
    let samples = take_samples(&mut prober, named)?;
    let mut probed = match samples.layout.clone() {
        Ok(layout) => with_oracle(&mut prober, &samples, layout, named.is_some())?,
        Err(reason) => {
            let reason = reason.trim_end_matches('.');
            prober.notes.push(format!("No image was checked, so a leak would not show, and no full disk was tried: {reason}."));
            without_oracle(&prober)
        }
    };
    probed.harness.requirements.calls.retain(is_wanted);
    probed.asked.retain(is_wanted);
    Ok(probed)
}

/// What the kernel has, in sentences.
fn summary(prober: &Prober) -> Vec<String> {
    let (names, requirements) = (&prober.kernel.built.names, &prober.requirements);
    let call = |own: &Option<String>, usual: &str| {
        (own.is_some(), format!("{}()", own.as_deref().unwrap_or(usual)))
    };
    let all = [
        call(&names.symlink, "symlink"),
        (requirements.has_nofollow, "O_NOFOLLOW".into()),
        (requirements.asks(Call::Truncate), "O_TRUNC".into()),
        call(&names.sync, "sync"),
    ];
    let list = |wanted: bool| {
        let own: Vec<&str> =
            all.iter().filter(|(has, _)| *has == wanted).map(|(_, name)| &name[..]).collect();
        (!own.is_empty())
            .then(|| format!("{}: {}.", if wanted { "Found" } else { "Not found" }, own.join(", ")))
    };
    let similar = (!names.similar.is_empty()).then(|| {
        format!(
            "If one of these makes a symlink, name it with --symlink: {}.",
            escape(names.similar.join(", ").as_bytes())
        )
    });
    let found: Vec<String> = [list(true), list(false)].into_iter().flatten().collect();
    [found.join(" ")].into_iter().chain(similar).collect()
}
