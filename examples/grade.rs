//! Grades a folder of submitted images against the one that is expected.
//!
//!     cargo run --example grade -- EXPECTED FOLDER
//!
//! The images may be of any format, and compressed. It exits with 1 unless all pass.

use std::error::Error;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use chalkfs::inspect::{Checker, Compare, Inspector};
use chalkfs::{Severity, escape};

/// A student can act on a few faults at a time.
const MOST_SHOWN: usize = 5;

/// What is wrong with a submission: first its damage, then how its files differ.
fn faults(submission: &Path, expected: &Inspector) -> chalkfs::Result<Vec<String>> {
    let checkup = Checker::new().check(submission)?;
    let findings = checkup.repair().found().findings().iter();
    let errors = findings.filter(|finding| finding.severity() == Severity::Error);
    let mut faults: Vec<String> = errors.take(MOST_SHOWN).map(ToString::to_string).collect();
    if let Some(image) = checkup.inspector() {
        for difference in image.diff(expected, "/", Compare::Content)?.take(MOST_SHOWN) {
            faults.push(difference?.to_string());
        }
    }
    Ok(faults)
}

fn main() -> Result<ExitCode, Box<dyn Error>> {
    let arguments: Vec<PathBuf> = std::env::args_os().skip(1).map(PathBuf::from).collect();
    let [expected, folder] = &arguments[..] else {
        return Err("usage: grade EXPECTED FOLDER".into());
    };
    let expected = Inspector::open(expected)?;
    let mut submissions = Vec::new();
    for entry in folder.read_dir()? {
        submissions.push(entry?.path());
    }
    submissions.sort();

    let mut passed = 0;
    for submission in &submissions {
        // A file that is no image fails, and does not stop the others.
        let faults = faults(submission, &expected).unwrap_or_else(|error| vec![error.to_string()]);
        println!("{} {}", if faults.is_empty() { "pass" } else { "FAIL" }, escape(submission));
        for fault in &faults {
            println!("    {fault}");
        }
        passed += usize::from(faults.is_empty());
    }
    println!("{passed} of {} pass", submissions.len());
    Ok(if passed == submissions.len() { ExitCode::SUCCESS } else { ExitCode::FAILURE })
}
