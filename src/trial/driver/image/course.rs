//! What a format and its course ask of a driver, in terms that need no format.

use std::sync::Arc;

use crate::format::{Address, Call, FileType, Format, Record};
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::requirements::{Handout, Requirements};
use crate::volume::Volume;

/// Takes the limits from an empty image. Calls that the format cannot serve are left out.
pub fn requirements(
    format: Format,
    empty: &Volume,
    calls: &[Call],
    features: Vec<Feature>,
) -> Requirements {
    let (course, limits) = (format.course(), *empty.limits());
    let is_possible = |call: &Call| match call {
        Call::Link => limits.has_hard_links(),
        Call::Symlink => limits.symlinks,
        Call::Chmod => limits.modes,
        _ => true,
    };
    let name_rule = move |name: &str, kind, in_root| {
        limits.check_name(name.as_bytes(), kind, in_root).err().map(|error| error.kind())
    };
    let slots = empty.codec.shape(&Record::new(Address::NOWHERE, FileType::Directory)).per_block;
    let possible = Call::all().filter(|call| calls.contains(call)).filter(is_possible);
    let is_unassigned = |call: &Call| !calls.contains(call) && !course.calls.contains(call);
    Requirements {
        unassigned: Call::all().filter(is_unassigned).filter(is_possible).collect(),
        block: empty.geometry().payload(),
        extension: course.extension,
        has_directories: calls.iter().chain(course.calls).any(|call| *call == Call::Mkdir),
        root_holds_files: name_rule(&format!("f{}", course.extension), FileType::File, true)
            .is_none(),
        handout: Some(Handout {
            name_rule: Arc::new(name_rule),
            max_name: limits.max_name,
            max_file: limits.max_file.min(course.largest_file),
            root_entries: limits.root_entries,
            directory_entries: limits.dir_entries,
            entries_tolerance: 0,
            allows_holes: limits.writes_past_end,
            errnos: course.errnos,
            two_blocks_of_entries: (slots as usize + 4).clamp(8, 70).min(course.most_nodes - 1),
        }),
        ..Requirements::unknown(possible.collect(), features)
    }
}

#[cfg(test)]
pub fn requirements_of(format: &str) -> Requirements {
    let scratch = tempfile::tempdir().unwrap();
    let format = format.parse().unwrap();
    let path = scratch.path().join("empty");
    crate::build::Builder::new().format(format).sync(false).create(&path).unwrap();
    let empty = crate::trial::shared::image::contents::inspect(&path, Some(format)).unwrap().volume;
    requirements(format, &empty, &Vec::from_iter(Call::all()), Feature::all().collect())
}
