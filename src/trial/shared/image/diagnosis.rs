//! What fsck and `lsimg --fields` say of the images before and after a call.

use super::block_diagram::block_diagram;
use super::contents::check_content;
use super::oracle::Diagnosis;
use crate::check::Cause;
use crate::inspect::{FieldChange, Inspector};
use crate::trial::shared::model::Model;

const MOST_CHANGES: usize = 200;

/// `model` is the tree as it should be after the call on `path`.
pub fn diagnose(
    before: Option<&Inspector>,
    after: Option<&Inspector>,
    path: &str,
    model: &Model,
) -> Diagnosis {
    let Some(after) = after else { return Diagnosis::default() };
    let changes = before.and_then(|before| before.changes_to(after).ok());
    let was_compared = changes.is_some();
    // Every call of a kernel rewrites its log, and what that holds is in the other blocks too.
    let regions = after.info().regions().unwrap_or_default();
    let log: Vec<_> =
        regions.iter().filter(|region| ["log header", "log"].contains(&region.name())).collect();
    let is_in_log =
        |change: &FieldChange| log.iter().any(|region| region.bytes().contains(&change.offset()));
    let changes = changes.into_iter().flatten().flatten().filter(|change| !is_in_log(change));
    let changes: Vec<FieldChange> = changes.take(MOST_CHANGES).collect();
    let mut report = after.report();
    let has_right_content = check_content(after, model, &[]).is_none();
    let stored = after.node(path.as_bytes()).ok().map(|node| after.survey[node].record.size);
    let has_right_size = stored == Some(model.size(path));
    // fsck sees the image alone, and may blame a field that the call was asked to change.
    let would_undo_the_call = |cause: &Cause| {
        let mut own = changes.iter().filter(|change| change.offset() == cause.offset());
        own.any(|change| has_right_content || has_right_size && change.is_size)
    };
    report.causes.retain(|cause| !would_undo_the_call(cause));
    let map = if let Some(before) = before
        && !changes.is_empty()
    {
        block_diagram(before, after, path)
    } else {
        None
    };
    Diagnosis { report, changes, was_compared, map }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::FileExt;

    use super::*;
    use crate::trial::shared::case::fixture::Fixture;
    use crate::trial::shared::image::contents::inspect;

    #[test]
    fn no_cause_advises_against_a_truncate() {
        let scratch = tempfile::tempdir().unwrap();
        let [before, after] = ["before", "after"].map(|name| scratch.path().join(name));
        crate::Image::create(&before, "sfs".parse().unwrap()).unwrap().write("/f", "1").unwrap();
        std::fs::copy(&before, &after).unwrap();
        // The size of the root's first entry becomes 0, and its block stays.
        let file = std::fs::OpenOptions::new().write(true).open(&after).unwrap();
        file.write_all_at(&[0], 0x4c).unwrap();
        let [before, after] = [before, after].map(|path| inspect(&path, None).unwrap());
        let blames_size = |causes: &[Cause]| causes.iter().any(|cause| cause.offset() == 0x4c);
        assert!(blames_size(after.report().causes()));

        let model = Model::of(&Fixture::default().file("/f", 0));
        let diagnosis = diagnose(Some(&before), Some(&after), "/f", &model);
        assert!(!blames_size(diagnosis.report.causes()) && !diagnosis.report.findings().is_empty());
        assert!(diagnose(Some(&before), Some(&before), "/f", &model).map.is_none());
    }

    #[test]
    fn every_format_says_which_field_is_a_size() {
        for format in crate::Format::all() {
            let scratch = tempfile::tempdir().unwrap();
            let [before, after] = ["before", "after"].map(|name| scratch.path().join(name));
            let image = crate::Image::create(&after, format).unwrap();
            image.create_dir("/d").unwrap();
            image.write("/d/f.txt", "1").unwrap();
            std::fs::copy(&after, &before).unwrap();
            image.write("/d/f.txt", "123").unwrap();
            let [before, after] = [before, after].map(|path| inspect(&path, Some(format)).unwrap());
            let mut changes = before.changes_to(&after).unwrap().map(Result::unwrap);
            let is_new_size =
                |change: FieldChange| change.is_size && *change.after() == crate::Value::Number(3);
            assert!(changes.any(is_new_size), "{format}");
        }
    }
}
