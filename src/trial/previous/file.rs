//! The file that holds the cases of a run's bugs: its version, the driver, and then one line of JSON.

use std::io::Read;
use std::path::Path;

use super::bounds::is_within_bounds;
use super::saved::{SavedCase, SavedCases};
use super::version_1;
use crate::format::Format;
use crate::text::{escape, escape_name, is_unprintable};
use crate::trial::runner::Harness;

pub const FILE_NAME: &str = "cases.txt";
/// The file starts with this, and its version.
pub const SIGNATURE: &str = "trydriver cases, version ";
const MOST_FILE_BYTES: u64 = 16 << 20;
const MOST_CASES: usize = 200;

impl SavedCases {
    /// A grader may use one folder for many drivers. Cases are replayed only if this line is the same.
    pub fn identity(harness: &Harness, format: Option<Format>) -> String {
        let command = &harness.launcher.command;
        let words = [command.program.as_os_str()]
            .into_iter()
            .chain(command.arguments.iter().map(|word| &**word));
        let words: Vec<_> = words.map(escape_name).collect();
        format!("{}\t{}", format.map_or("any", Format::name), words.join(" "))
    }

    pub fn text(&self, identity: &str) -> String {
        format!("{SIGNATURE}2\n{identity}\n{}\n", serde_json::to_string(self).unwrap_or_default())
    }

    /// None also if they are of another driver.
    pub fn load_own(folder: &Path, identity: &str) -> Option<Self> {
        Self::load(folder).filter(|(own, _)| own == identity).map(|(_, saved)| saved)
    }

    /// With the identity of their driver. None if there is no such file, or it cannot be read.
    pub fn load(folder: &Path) -> Option<(String, Self)> {
        let path = folder.join(FILE_NAME);
        path.metadata().ok().filter(|file| file.is_file() && file.len() <= MOST_FILE_BYTES)?;
        let mut text = String::new();
        std::fs::File::open(path).ok()?.take(MOST_FILE_BYTES).read_to_string(&mut text).ok()?;
        Self::parse(&text)
    }

    fn parse(text: &str) -> Option<(String, Self)> {
        let (version, rest) = text.strip_prefix(SIGNATURE)?.split_once('\n')?;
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
        let is_sound =
            |one: &SavedCase| one.blamed < one.case.operations.len() && is_within_bounds(&one.case);
        let is_local = |(name, _): &(String, u64)| !name.contains("..") && !name.starts_with('/');
        let is_sound = saved.cases.iter().all(is_sound) && saved.image_limit.iter().all(is_local);
        (is_sound && saved.cases.len() <= MOST_CASES).then_some((identity.into(), saved))
    }
}

#[cfg(test)]
mod tests {
    use super::super::saved::SavedLimit;
    use super::*;
    use crate::finding::Code;
    use crate::format::Call;
    use crate::trial::case::Case;
    use crate::trial::cases::{edge, everyday, random, rounds};
    use crate::trial::data::Data;
    use crate::trial::everyday::Everyday;
    use crate::trial::fixture::{Fixture, Room};
    use crate::trial::image::requirements_of;
    use crate::trial::limit::Dimension;
    use crate::trial::operation::{Operation, Route};
    use crate::trial::runner::{Waiver, Workarounds};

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
    fn every_case_reads_back() {
        let requirements = requirements_of("lard");
        let random = (0..50).map(|number| random::case(&requirements, true, 1, number));
        let commands = Everyday::all().map(|command| everyday::case(command, &requirements));
        let fixed = [
            edge::cases(&requirements),
            edge::race(&requirements).into(),
            rounds::cases(&requirements).concat(),
        ];
        for case in fixed
            .concat()
            .into_iter()
            .chain(random)
            .chain(commands)
            .filter(|case| !case.operations.is_empty())
        {
            let saved = saved(case);
            let text = saved.text(DRIVER);
            assert_eq!(SavedCases::parse(&text), Some((DRIVER.into(), saved)));
        }
    }

    #[test]
    fn a_full_run_gets_only_its_own_drivers_cases() {
        let folder = tempfile::tempdir().unwrap();
        let saved = saved(Case::of([Operation::Remount]));
        std::fs::write(folder.path().join(FILE_NAME), saved.text(DRIVER)).unwrap();
        assert_eq!(SavedCases::load_own(folder.path(), DRIVER), Some(saved));
        assert_eq!(SavedCases::load_own(folder.path(), "any\t./on"), None);
    }

    #[test]
    fn version_1_is_read() {
        let text = "trydriver cases, version 1\nany\t./one\nlimit\tdepth\t3\nimage-limit\tdisk.img\t9\n\
            bug\tit hangs\t0\ttrue\nwaiver\tSizes\ntolerated\tunlink\tleaked-blocks\nitem\t/f\t9\ttext\t100000\n\
            free-blocks\t2\ndirect\twrite\t/f\t5\t1\ttext\t101000\nrename\t/g\t/f\nremount\t/\n";
        let write = Operation::write("/f", 5, Data::text(1, 1)).by(Route::Direct);
        let fixture = Fixture::default().file("/f", 9).leaving(Room::Blocks(2));
        let case = Case::new(fixture, [write, Operation::rename("/f", "/g"), Operation::Remount]);
        assert_eq!(SavedCases::parse(text), Some((DRIVER.into(), saved(case))));
    }
}
