//! The first boot. The greeting gives what fs.h and fcntl.h define, and the image that the boot leaves
//! is the one that every case starts from.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;

use super::prober::Prober;
use crate::error::{AtHost, Error, ErrorKind, Result};
use crate::format::Call;
use crate::image::Image;
use crate::trial::kernel::build::built::Kernel;
use crate::trial::kernel::build::make::failure;
use crate::trial::kernel::build::qemu::IMAGE_NAME;
use crate::trial::kernel::build::sources::Place;
use crate::trial::kernel::machine::instance::KernelInstance;
use crate::trial::kernel::settings::Settings;
use crate::trial::shared::case::fixture::FILLER;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::evidence::stack_lines;
use crate::trial::shared::host::snapshot::FolderSnapshot;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::reply::Answer;
use crate::trial::shared::model::requirements::{Handout, Requirements};
use crate::trial::shared::system::{Instance, StartMode, Stop};

const CALLS: [Call; 11] = {
    use Call::*;
    [Stat, Readdir, Read, Mkdir, Rmdir, Create, Unlink, Truncate, Write, Link, Symlink]
};

/// `greeting` has the numbers that guest.c names.
fn requirements_of(greeting: [i64; 5], has_symlink: bool) -> Requirements {
    let [block, most_blocks, longest_name, has_trunc, has_nofollow] =
        greeting.map(|number| number.clamp(0, 1 << 40) as u64);
    let (block, max_name) = (block.clamp(512, 1 << 16), longest_name.clamp(2, 255) as usize);
    let is_there = |call: &Call| match call {
        Call::Truncate => has_trunc > 0,
        Call::Symlink => has_symlink,
        _ => true,
    };
    let features = {
        use Feature::*;
        vec![Persistence, NestedDirectories, BinaryData, Limits, OpenFiles, NonemptyRmdir]
    };
    let handout = Handout {
        name_rule: Arc::new(move |name, _, _| {
            (name.len() > max_name).then_some(ErrorKind::NameTooLong)
        }),
        max_name,
        max_file: if most_blocks > 0 { most_blocks * block } else { u32::MAX.into() },
        root_entries: u32::MAX,
        directory_entries: u32::MAX,
        entries_tolerance: 0,
        allows_holes: false,
        errnos: &[],
        two_blocks_of_entries: (block as usize / (max_name + 2) + 4).min(70),
    };
    Requirements {
        kind: SystemKind::Kernel,
        handout: Some(handout),
        block,
        has_nofollow: has_nofollow > 0,
        ..Requirements::unknown(CALLS.into_iter().filter(is_there).collect(), features)
    }
}

#[cfg(test)]
pub fn test_requirements() -> Requirements {
    let pointers = crate::format::InodePointers::of(Some("x86,direct=10,indirect=1+2+3")).unwrap();
    let requirements = requirements_of([512, pointers.blocks() as i64, 14, 1, 1], true);
    Requirements { pointer_starts: super::pointers::starts_of(pointers), ..requirements }
}

fn no_boot(stop: Stop, output: &[u8]) -> Error {
    let Stop::Failed(own) = stop else {
        return failure("the kernel does not boot: its disk is full".into(), output, None);
    };
    let advice = match &own.stack[..] {
        _ if output.is_empty() => Some("it prints nothing: see whether 'make qemu' boots it, as an old tree may need a newer linker script, or lines that set the PMP".into()),
        [] => None,
        _ => Some(format!("it stops in {}", stack_lines(&own.stack).join(", "))),
    };
    failure(format!("the kernel does not boot: {}", own.actual), output, advice.as_deref())
}

fn names_in_root(image: &Path) -> Vec<Vec<u8>> {
    let entries = Image::open(image).and_then(|image| image.read_dir("/")).unwrap_or_default();
    entries.iter().flatten().map(|entry| entry.file_name().as_bytes().into()).collect()
}

/// The inner error is of a kernel that runs, and never starts the guest program.
fn first_boot(kernel: Kernel) -> Result<Result<Prober>> {
    let files = FolderSnapshot::of_file(IMAGE_NAME, kernel.built.image.clone());
    let mut start = StartState { files, ..StartState::default() };
    let mode = StartMode { wants_symbols: true, ..StartMode::default() };
    let mut instance = KernelInstance::new(&kernel, &start, mode)?;
    let greeting = match instance.boot() {
        Ok(greeting) => greeting.numbers,
        Err(Stop::Host(error)) => return Err(error),
        Err(stop) => {
            let error = no_boot(stop, &instance.output);
            return if instance.output.is_empty() { Err(error) } else { Ok(Err(error)) };
        }
    };
    // A kernel that fails here has a bug in its filesystem, which the cases will report.
    let listing = instance.perform(&Operation::List("/".into()), &start.model);
    let _ = instance.shut_down();
    let names = match listing {
        Ok(Ok(Answer::Names(names))) => names.into_iter().map(|one| one.name).collect(),
        _ => names_in_root(&instance.image_path()),
    };
    let mut requirements = requirements_of(greeting, kernel.built.names.symlink.is_some());
    // A kernel that writes only on sync may not have saved its console yet.
    let own = [FILLER, "console"].map(Vec::from);
    requirements.existing_names = names.into_iter().chain(own).collect();
    start.model.other_names = requirements.existing_names.clone().into();
    start.files = FolderSnapshot::of_file(IMAGE_NAME, instance.image());
    drop(instance);
    Ok(Ok(Prober { kernel, requirements, empty: start.into(), notes: Vec::new() }))
}

/// Builds the kernel, and boots it once.
pub fn start(settings: &Settings, scratch: &Path) -> Result<Prober> {
    let as_shell = match first_boot(Kernel::build(settings, Place::Shell, scratch)?)? {
        Ok(prober) => return Ok(prober),
        Err(error) => error,
    };
    let again = scratch.join("as-init");
    std::fs::create_dir(&again).at_host(&again)?;
    match Kernel::build(settings, Place::Init, &again).and_then(first_boot).and_then(|own| own) {
        Ok(mut prober) => {
            prober.notes.push("The kernel's init does not go straight to sh, so trykernel's program took the place of init.".into());
            Ok(prober)
        }
        Err(_) => Err(as_shell),
    }
}
