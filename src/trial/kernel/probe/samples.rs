//! Having the kernel make a few files, to see when it writes them and whether chalkfs reads them.

use super::prober::Prober;
use crate::error::{Result, fail};
use crate::format::{Call, Format, InodePointers};
use crate::inspect::Inspector;
use crate::trial::kernel::build::qemu::IMAGE_NAME;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::Operation;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::contents::check_content;
use crate::trial::shared::image::oracle::WriteTiming;
use crate::trial::shared::image::watch::Scope;
use crate::trial::shared::model::errno::NO_ERRNO;
use crate::trial::shared::model::requirements::Absence;
use crate::trial::shared::model::symptom::Symptom;

/// The pointers that are known, and what a check of an image can be sure of.
pub type Layout = (InodePointers, Scope);

/// The layout as far as the image of the tree's own mkfs shows it, or why there is none.
pub fn layout_of(
    prober: &Prober,
    given: Option<Format>,
) -> Result<std::result::Result<Layout, String>> {
    let file = tempfile::NamedTempFile::new_in(&prober.kernel.built.scratch)?;
    prober.empty_image().save(file.path())?;
    let image = match Inspector::open_as(file.path(), given.unwrap_or("xv6".parse()?)) {
        Ok(image) if given.is_none() => Inspector::open(file.path())
            .ok()
            .filter(|own| own.format().name() == "xv6")
            .unwrap_or(image),
        Ok(image) => image,
        Err(error) if given.is_some() => fail!(
            InvalidInput,
            "the tree's {IMAGE_NAME} does not have that layout: {}",
            error.message()
        ),
        Err(error) => return Ok(Err(error.message().into())),
    };
    let Some(mut pointers) =
        InodePointers::of(given.unwrap_or(image.info().exact_format()).variant())
    else {
        return Ok(Err("chalkfs cannot name its layout".into()));
    };
    if given.is_none() {
        let largest = image.survey.node_indices().map(|node| image.survey[node].record.size).max();
        pointers = pointers.used_by(largest.unwrap_or(0).div_ceil(pointers.block_size()));
    }
    if prober.requirements.asks(Call::Symlink) {
        pointers = pointers.with_symlinks();
    }
    let Some(image) = prober.inspect(&prober.empty_image(), pointers)? else {
        return Ok(Err("its image cannot be opened".into()));
    };
    let scope = Scope { counts_unlinked: true, ..Scope::default() };
    let old_findings = scope.errors_in(&image);
    Ok(match old_findings.iter().find(|finding| !finding.flaw.code.is_safe_to_write_over()) {
        Some(finding) => Err(format!("in the image from its own mkfs, fsck finds: {finding}")),
        None => Ok((pointers, Scope { old_findings, ..scope })),
    })
}

fn plain_calls(block: u64) -> Vec<Operation> {
    let file = |path: &str, len| {
        [Operation::Create(path.into()), Operation::write(path, 0, Data::text(len as u32, len))]
    };
    [Operation::Mkdir("/d".into())]
        .into_iter()
        .chain(file("/d/f", 20))
        .chain(file("/g", 3 * block))
        .collect()
}

/// Returns None for a kernel that saves nothing, and why the layout is in doubt, if it is.
pub fn probe_writing(
    prober: &Prober,
    layout: Option<&Layout>,
) -> Result<(Option<WriteTiming>, Option<String>)> {
    let calls = plain_calls(prober.requirements.block);
    let reading = [Operation::Remount, Operation::read("/d/f"), Operation::read("/g")];
    let result =
        prober.attempt(prober.empty.clone(), [&calls[..], &reading].concat(), calls.len())?;
    let [before_sync, at_end] = &result.images;
    let is_written = |image: &Snapshot| image.contains(&Data::text(20, 20).bytes());
    let has_reached_reboot =
        result.failure.as_ref().is_none_or(|failure| failure.executed.len() > calls.len());
    let timing = match &prober.kernel.built.names.sync {
        None if has_reached_reboot
            && result.failure.is_some()
            && at_end.differences(&prober.empty_image()).is_empty() =>
        {
            None
        }
        None => Some(WriteTiming::AtOnce),
        Some(_) if is_written(before_sync) => Some(WriteTiming::Eventually),
        Some(_) => Some(WriteTiming::AtUnmount),
    };
    // If the kernel itself cannot read the files back, that is a bug, and fsck can help to explain it.
    let Some((pointers, scope)) = layout.filter(|_| result.failure.is_none()) else {
        return Ok((timing, None));
    };
    let Some(image) = prober.inspect(at_end, *pointers)? else {
        return Ok((timing, Some("its image cannot be opened".into())));
    };
    let is_harmless = |code| Symptom::Damage(vec![code]).is_harmless();
    let error = scope.errors_in(&image).into_iter().find(|finding| !is_harmless(finding.flaw.code));
    let wrong = error
        .map(|finding| finding.to_string())
        .or_else(|| Some(check_content(&image, &result.model, &[])?.actual));
    Ok((
        timing,
        wrong.map(|wrong| {
            format!("the kernel reads back the files that it writes, and chalkfs finds: {wrong}")
        }),
    ))
}

/// Returns whether chalkfs reads the kernel's symlinks.
pub fn probe_symlink(prober: &mut Prober, layout: Option<&Layout>) -> Result<bool> {
    let symlink =
        |target: &str, path: &str| Operation::Symlink { target: target.into(), path: path.into() };
    let calls = [plain_calls(9), vec![symlink("/g", "/s"), symlink("/d/f", "/t")]].concat();
    for swaps in [false, true] {
        prober.kernel.swaps_symlink_arguments = swaps;
        let result = prober.attempt(prober.empty.clone(), calls.clone(), usize::MAX)?;
        match &result.failure {
            Some(failure)
                if *failure.symptom() == Symptom::Refused(NO_ERRNO)
                    && failure.blamed + 2 == calls.len() =>
            {
                continue;
            }
            Some(_) if swaps => break,
            Some(_) => return Ok(true),
            None => {}
        }
        let Some((pointers, scope)) = layout else { return Ok(false) };
        let image = prober.inspect(&result.images[1], *pointers)?;
        let is_right = |image: Inspector| {
            check_content(&image, &result.model, &[]).is_none()
                && scope
                    .errors_in(&image)
                    .iter()
                    .all(|finding| finding.flaw.code.is_safe_to_write_over())
        };
        return Ok(image.is_some_and(is_right));
    }
    prober.kernel.swaps_symlink_arguments = false;
    prober.requirements.calls.retain(|call| *call != Call::Symlink);
    prober.requirements.absent.push((Call::Symlink, Absence::Refuses(NO_ERRNO)));
    Ok(true)
}

/// A kernel may want an owner or a checksum that chalkfs does not give a file.
pub fn takes_our_files(prober: &Prober, pointers: InodePointers) -> Result<bool> {
    let Some(start) = prober.start_with(&Fixture::default().file("/d/f", 20), pointers)? else {
        return Ok(false);
    };
    let calls = vec![
        Operation::read("/d/f"),
        Operation::write("/d/f", 20, Data::text(1, 20)),
        Operation::Create("/d/g".into()),
    ];
    Ok(prober.attempt(start, calls, usize::MAX)?.failure.is_none())
}
