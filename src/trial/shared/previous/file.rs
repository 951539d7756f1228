//! The file that holds the cases of a run's bugs: its version, the driver, and then one line of JSON.

use std::io::Read;
use std::path::Path;

use super::bounds::is_within_bounds;
use super::saved::{SavedCase, SavedCases};
use super::version_1;
use crate::text::{escape, is_unprintable};
use crate::trial::shared::kind::SystemKind;

pub const FILE_NAME: &str = "cases.txt";
const MOST_FILE_BYTES: u64 = 16 << 20;
const MOST_CASES: usize = 200;

/// The file starts with this, and its version.
pub fn signature(kind: SystemKind) -> String {
    format!("{} cases, version ", kind.program())
}

impl SavedCases {
    /// A grader may use one folder for many systems. Cases are replayed only if `identity` is the same.
    pub fn text(&self, kind: SystemKind, identity: &str) -> String {
        let cases = serde_json::to_string(self).unwrap_or_default();
        format!("{}2\n{identity}\n{cases}\n", signature(kind))
    }

    /// None also if they are of another driver.
    pub fn load_own(folder: &Path, kind: SystemKind, identity: &str) -> Option<Self> {
        Self::load(folder, kind).filter(|(own, _)| own == identity).map(|(_, saved)| saved)
    }

    /// With the identity of their driver. None if there is no such file, or it cannot be read.
    pub fn load(folder: &Path, kind: SystemKind) -> Option<(String, Self)> {
        let path = folder.join(FILE_NAME);
        path.metadata().ok().filter(|file| file.is_file() && file.len() <= MOST_FILE_BYTES)?;
        let mut text = String::new();
        std::fs::File::open(path).ok()?.take(MOST_FILE_BYTES).read_to_string(&mut text).ok()?;
        Self::parse(&text, kind)
    }

    fn parse(text: &str, kind: SystemKind) -> Option<(String, Self)> {
        let (version, rest) = text.strip_prefix(&signature(kind))?.split_once('\n')?;
        let (identity, rest) = rest.split_once('\n')?;
        let mut saved = match version {
            "1" => version_1::parse(rest)?,
            "2" => serde_json::from_str(rest).ok()?,
            _ => return None,
        };
        for case in &mut saved.cases {
            if case.title.contains(is_unprintable) {
                case.title = escape(case.title.as_bytes()).into();
            }
        }
        let is_sound = |one: &SavedCase| {
            one.blamed < one.case.operations.len() && is_within_bounds(&one.case, kind)
        };
        let is_local = |(name, _): &(String, u64)| !name.contains("..") && !name.starts_with('/');
        let is_sound = saved.cases.iter().all(is_sound) && saved.image_limit.iter().all(is_local);
        (is_sound && saved.cases.len() <= MOST_CASES).then_some((identity.into(), saved))
    }
}

/// Whether a run could save the case, and the next one would read the same.
#[cfg(test)]
pub fn reads_back(case: crate::trial::shared::case::Case, kind: SystemKind) -> bool {
    let cases = vec![SavedCase { case, ..SavedCase::default() }];
    let saved = SavedCases { cases, ..SavedCases::default() };
    SavedCases::parse(&saved.text(kind, "x"), kind) == Some(("x".into(), saved))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::finding::Code;
    use crate::format::Call;
    use crate::trial::shared::case::Case;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::case::fixture::{Fixture, Room};
    use crate::trial::shared::case::operation::{Operation, Route};
    use crate::trial::shared::model::limit::Dimension;
    use crate::trial::shared::previous::saved::SavedLimit;
    use crate::trial::shared::runner::{Waiver, Workarounds};

    const KIND: SystemKind = SystemKind::Driver;
    const DRIVER: &str = "any\t./one";

    fn saved(case: Case) -> SavedCases {
        let workarounds = Workarounds {
            waivers: [Waiver::Sizes].into(),
            tolerated: vec![(Call::Unlink, Code::Leak)],
            ..Workarounds::default()
        };
        SavedCases {
            limits: vec![SavedLimit { dimension: Dimension::Depth, value: 3 }],
            image_limit: Some(("disk.img".into(), 9)),
            cases: vec![SavedCase {
                title: "it hangs".into(),
                case,
                is_flaky: true,
                workarounds,
                ..SavedCase::default()
            }],
            invocation: None,
        }
    }

    #[test]
    fn a_full_run_gets_only_its_own_drivers_cases() {
        let folder = tempfile::tempdir().unwrap();
        let saved = saved(Case::of([Operation::Remount]));
        std::fs::write(folder.path().join(FILE_NAME), saved.text(KIND, DRIVER)).unwrap();
        assert_eq!(SavedCases::load_own(folder.path(), KIND, DRIVER), Some(saved));
        assert_eq!(SavedCases::load_own(folder.path(), KIND, "any\t./on"), None);
        assert_eq!(SavedCases::load_own(folder.path(), SystemKind::Kernel, DRIVER), None);
    }

    #[test]
    fn version_1_is_read() {
        let text = "trydriver cases, version 1\nany\t./one\nlimit\tdepth\t3\nimage-limit\tdisk.img\t9\n\
            bug\tit hangs\t0\ttrue\nwaiver\tSizes\ntolerated\tunlink\tleaked-blocks\nitem\t/f\t9\ttext\t100000\n\
            free-blocks\t2\ndirect\twrite\t/f\t5\t1\ttext\t101000\nrename\t/g\t/f\nremount\t/\n";
        let write = Operation::write("/f", 5, Data::text(1, 1)).by(Route::Direct);
        let fixture = Fixture::default().file("/f", 9).leaving(Room::Blocks(2));
        let case = Case::new(fixture, [write, Operation::rename("/f", "/g"), Operation::Remount]);
        assert_eq!(SavedCases::parse(text, KIND), Some((DRIVER.into(), saved(case))));
    }
}
