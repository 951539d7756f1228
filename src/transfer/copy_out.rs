//! What cpout does.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};

use super::Observer;
use super::copy_in::base_name;
use super::extract::Extraction;
use super::to_tar::write_tar;
use super::tree::{Content, ItemId, Tree};
use crate::check::{self, Survey};
use crate::device::CHUNK;
use crate::error::{AtHost, ErrorKind, Result, fail};
use crate::host::{FileId, SEARCH_ONLY, directory_of, open_output, refuse_image};
use crate::image::{Opened, judge_if_small};
use crate::text::Name;
use crate::volume::Volume;

#[derive(Clone, Copy, Debug)]
pub(crate) struct CopyOut {
    pub recursive: bool,
    pub preserve: bool,
    pub tar: bool,
}

/// What cannot be copied goes to the observer, and the rest is copied all the same.
pub(crate) fn copy_out(
    image: Opened,
    paths: &[&[u8]],
    destination: &Path,
    how: CopyOut,
    observer: &dyn Observer,
) -> Result<()> {
    let Opened { mut volume, file, warnings } = image;
    let to_stdout = destination == Path::new("-");
    let keeps_trees = how.tar || how.recursive && !to_stdout;
    let survey = if keeps_trees {
        Some(check::survey_for_reading(&mut volume)?)
    } else {
        judge_if_small(&mut volume).map(|()| None)?
    };
    match &survey {
        Some(survey) => survey.caveats(&volume).for_each(|caveat| observer.warn(&caveat)),
        None => volume.check_known().err().iter().for_each(|caveat| observer.warn(caveat)),
    }
    warnings.iter().for_each(|warning| observer.warn(warning));
    let paths: Vec<Vec<u8>> = paths.iter().flat_map(|path| volume.expand(path)).collect();
    let mut tree = Tree::reading_from(&volume);
    let mut tops = Vec::new();
    let mut sources = Vec::new();
    for (number, path) in paths.iter().enumerate() {
        // On standard output files only follow one another, so equal names are no clash.
        let name = if to_stdout && !how.tar {
            Some(number.to_string().into_bytes())
        } else {
            base_name(path).map(<[u8]>::to_vec)
        };
        match add_path(&mut tree, &mut volume, survey.as_ref(), (path, name.as_deref()), observer) {
            Ok(top) => {
                tops.push(top);
                sources.push(path);
            }
            Err(error) if error.kind() == ErrorKind::IsADirectory && to_stdout => {
                let message = "is a directory, and standard output takes only files; use --tar, or name a host directory";
                observer.fail(&error.reworded(message.into()).at(path));
            }
            Err(error) => observer.fail(&error.at(path)),
        }
    }
    drop(survey);
    if tops.is_empty() {
        return Ok(());
    }
    let is_directory = !to_stdout && destination.is_dir();
    let names_directory = is_directory || destination.as_os_str().as_bytes().ends_with(b"/");
    let only = Some(tops[0]).filter(|top| paths.len() == 1 && *top != ItemId::ROOT);
    let is_plain_file = |id: &ItemId| matches!(tree[*id].content, Content::File(..));
    if how.tar || to_stdout || !names_directory && only.as_ref().is_some_and(is_plain_file) {
        let extraction = Extraction::new(&tree, file, how.preserve, observer);
        write_one_output(&extraction, &tops, destination, how.tar)
            .map_err(|error| error.at_host(destination))?;
        sources.iter().filter(|_| !how.tar).for_each(|path| observer.finished(&|| path.to_vec()));
        return Ok(());
    }

    let directory = match (only, destination.file_name()) {
        (Some(only), Some(name))
            if !is_directory && (!names_directory || tree[only].content.is_dir()) =>
        {
            tree[only].name = Name::new(name.as_bytes());
            directory_of(destination)
        }
        _ if !is_directory && tops == [ItemId::ROOT] => {
            std::fs::create_dir(destination).at_host(destination).map(|()| destination)?
        }
        _ => destination,
    };
    let handle = rustix::fs::open(
        directory,
        SEARCH_ONLY | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )
    .at_host(directory)?;
    Extraction::new(&tree, file, how.preserve, observer).run(handle.as_fd(), directory);
    Ok(())
}

/// As in cp, a symlink that is named is followed unless the copy is recursive.
fn add_path(
    tree: &mut Tree,
    volume: &mut Volume,
    survey: Option<&Survey>,
    (path, name): (&[u8], Option<&[u8]>),
    observer: &dyn Observer,
) -> Result<ItemId> {
    let id = volume.resolve(path, survey.is_none())?;
    let record = volume.record(id)?;
    if record.is_dir() && survey.is_none() {
        fail!(IsADirectory, "is a directory; use -r and a host directory, or --tar");
    }
    let top =
        name.map_or(Ok(ItemId::ROOT), |name| tree.add_resolved(Name::new(name), volume, id))?;
    if let Some(survey) = survey.filter(|_| record.is_dir()) {
        tree.add_surveyed(top, volume, survey, survey.node_of(record.address)?, observer);
    }
    Ok(top)
}

/// Writes to a destination that the user named, so a symlink or a device there is honoured.
fn write_one_output(
    extraction: &Extraction,
    files: &[ItemId],
    destination: &Path,
    as_tar: bool,
) -> Result<()> {
    let to_stdout = destination == Path::new("-");
    let mut out = match to_stdout {
        true => File::from(io::stdout().as_fd().try_clone_to_owned()?),
        false => open_output(destination, extraction.image)?,
    };
    refuse_image(FileId::of(&out.metadata()?), extraction.image)?;
    if as_tar {
        if to_stdout && io::IsTerminal::is_terminal(&out) {
            fail!(
                InvalidInput,
                "will not write a tar stream to a terminal; redirect it, or name a file"
            );
        }
        return write_tar(extraction.tree, out, extraction.observer);
    }
    extraction.observer.start(extraction.tree.total_bytes());
    match files {
        [only] if !to_stdout && destination.symlink_metadata()?.is_file() => {
            extraction
                .write_content(*only, &out, &mut vec![0; CHUNK])
                .inspect_err(|_| drop(std::fs::remove_file(destination)))?;
            extraction.stamps.apply(out.as_fd(), &extraction.tree[*only].meta, None)
        }
        _ => files.iter().try_for_each(|id| extraction.stream(*id, &mut out)),
    }
}
