//! What cpin and rmimg do.

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use super::fit::Target;
use super::from_host::Host;
use super::import::Import;
use super::tree::{ItemId, Tree};
use super::{Intake, Observer, Refusal, open_for_writing, slips};
use crate::device::Access;
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::FileType;
use crate::image::{OpenOptions, open_volume};
use crate::text::{Name, absolute, components, is_dot, join};
use crate::volume::{NodeId, Volume};

/// The name that a source has in a destination directory. None means its contents, as for `DIR/.`.
pub(super) fn base_name(path: &[u8]) -> Option<&[u8]> {
    path.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty()).filter(|name| !is_dot(name))
}

pub(crate) fn copy_in(
    (image, options): (&Path, OpenOptions),
    (sources, recursive): (&[PathBuf], bool),
    destination: &[u8],
    intake: Intake,
    observer: &dyn Observer,
) -> std::result::Result<(), Refusal> {
    // Input is read before the lock is taken: it may come from a reader of this very image.
    let peek = open_volume(image, OpenOptions { access: Access::Peek, ..options })?;
    let host = Host {
        dereference: intake.dereference,
        image: Some(peek.file),
        max_file: peek.volume.limits().max_file,
        observer,
    };
    drop(peek);
    slips::in_destination(image, destination).iter().for_each(|slip| observer.warn(slip));
    let mut tree = Tree::new();
    let mut tops = Vec::new();
    let mut errors = Vec::new();
    for source in sources {
        match add_source(&mut tree, &host, source, recursive) {
            Ok(top) => tops.push(top),
            Err(error) => errors.push(error.at_host(source)),
        }
    }
    if !errors.is_empty() {
        return Err(Refusal(errors));
    }

    let mut volume = open_for_writing(image, options, observer)?;
    let mut path = absolute(destination);
    let existing = volume.try_resolve(&path, true).map_err(|error| error.at(&path))?;
    let is_directory = existing
        .map_or(Ok(base_name(&path).is_none() || path.ends_with(b"/")), |id| {
            volume.record(id).map(|record| record.is_dir())
        })?;
    match tops[..] {
        [only] if only != ItemId::ROOT && !is_directory => {
            if existing.is_some() && tree[only].content.kind() == FileType::File {
                path = volume.follow_last(path)?;
            }
            let names: Vec<&[u8]> = components(&path).collect();
            let Some((name, parents)) = names.split_last() else {
                return Err(Error::from(ErrorKind::IsADirectory).into());
            };
            tree[only].name = Name::new(name);
            path = join(b"", &parents.join(&b'/'));
        }
        _ if sources.iter().any(|source| source == Path::new("-")) => {
            return Err(Error::new(
                ErrorKind::IsADirectory,
                "is a directory, and standard input has no name; name the file too",
            )
            .at(&path)
            .into());
        }
        _ => {}
    }
    let is_root = volume.try_resolve(&path, true)? == Some(NodeId::ROOT);
    let target = Target { limits: volume.limits(), path: &path, is_root, is_new: false };
    if intake.skip_unsupported {
        target.skip_misfits(&mut tree, observer);
    }
    target.require_fit(&tree, || None)?;
    let import =
        Import { tree: &tree, target, intake, replace: true, seed: None, max_len: None, observer };
    Ok(import.run(&mut volume).map_err(|error| error.at_host(image))?)
}

/// As in cp, a symlink that is named is followed unless the copy is recursive.
fn add_source(tree: &mut Tree, host: &Host, source: &Path, recursive: bool) -> Result<ItemId> {
    let child = host.named(tree, source, !recursive || host.dereference, !recursive)?;
    if child.content.is_dir() && !recursive {
        fail!(IsADirectory, "is a directory; use -r to copy it");
    }
    let top = match base_name(source.as_os_str().as_bytes()) {
        Some(name) => tree.add(ItemId::ROOT, Name::new(name), child.meta, child.content.clone())?,
        None => ItemId::ROOT,
    };
    if child.content.is_dir() {
        host.add_contents(tree, top, child)?;
    }
    Ok(top)
}

/// Removes what it can, as rm does, and reports each path that it cannot.
pub(crate) fn remove(
    volume: &mut Volume,
    paths: &[&[u8]],
    (recursive, force): (bool, bool),
    observer: &dyn Observer,
) {
    let mut expanded = Vec::new();
    for path in paths {
        let matches = volume.expand(path);
        // With -f, a script may count on a name that is not there being no pattern.
        if force
            && matches != [*path]
            && volume.try_resolve(path, false).is_ok_and(|found| found.is_none())
        {
            let message = "nothing has this very name, and wildcards work only without -f";
            observer.warn(&Error::new(ErrorKind::NotFound, message).at(path));
        } else {
            expanded.extend(matches);
        }
    }
    for path in &expanded {
        let removed = volume.transact(|volume| {
            if components(path).next().is_none() && !path.is_empty() {
                fail!(NotPermitted, "the root cannot be removed; make an empty image with mkfs");
            }
            let (parent, name) = volume.resolve_parent(path)?;
            if path.ends_with(b"/") {
                volume.lookup(parent, name).and_then(|id| volume.require_directory(id))?;
            }
            if recursive { volume.remove_tree(parent, name) } else { volume.unlink(parent, name) }
        });
        match removed {
            Ok(()) => observer.finished(&|| path.to_vec()),
            Err(error)
                if force
                    && matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NameTooLong) => {}
            Err(error) if error.kind() == ErrorKind::IsADirectory => {
                observer.fail(&error.and("use -r to remove it").at(path))
            }
            Err(error) => observer.fail(&error.at(path)),
        }
    }
}
