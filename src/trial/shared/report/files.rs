//! The folder of reports. A file there is known for ours by its content, and never by its name alone.

use std::io::{ErrorKind, Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use super::html;
use super::junit;
use super::outcome::Outcome;
use super::subject::Script;
use crate::error::{AtHost, Error, Result, fail};
use crate::text::escape_name;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::previous::{self, FILE_NAME};

const PAGE: &str = "index.html";
const JUNIT: &str = "junit.xml";
const IMAGE_ENDINGS: [&str; 2] = ["-before.img", "-after.img"];
/// Each signature comes within so many bytes.
const HEAD: u64 = 8192;

/// For a name that [`Outcome::save`] gives: the file that shows whose it is, and the words of which ours holds one. An
/// image belongs to the script beside it.
fn signature(name: &str) -> Option<(String, Vec<String>)> {
    let is_of_bug = |stem: &&str| {
        let number = ["bug-", "direct-"].into_iter().find_map(|kind| stem.strip_prefix(kind));
        number.is_some_and(|number| number.parse::<u32>().is_ok())
    };
    let stem = IMAGE_ENDINGS.into_iter().chain([".sh"]).find_map(|end| name.strip_suffix(end));
    match name {
        PAGE => Some((name.into(), vec![html::SIGNATURE.into()])),
        JUNIT => Some((name.into(), SystemKind::ALL.map(junit::signature).into())),
        FILE_NAME => Some((name.into(), SystemKind::ALL.map(previous::signature).into())),
        _ => stem
            .filter(is_of_bug)
            .map(|stem| (format!("{stem}.sh"), vec![Script::EXIT_CODES.into()])),
    }
}

fn is_plain_file(path: &Path) -> bool {
    path.symlink_metadata().is_ok_and(|file| file.is_file())
}

fn starts_with_signature(path: &Path, signature: &str) -> bool {
    let mut head = Vec::new();
    is_plain_file(path)
        && std::fs::File::open(path).and_then(|file| file.take(HEAD).read_to_end(&mut head)).is_ok()
        && String::from_utf8_lossy(&head).contains(signature)
}

/// The files that have the name of a report: ours, and those of others.
fn files_in(folder: &Path) -> Result<[Vec<PathBuf>; 2]> {
    let (mut ours, mut others) = (Vec::new(), Vec::new());
    let entries = match std::fs::read_dir(folder) {
        Err(error) if [ErrorKind::NotFound, ErrorKind::NotADirectory].contains(&error.kind()) => {
            return Ok([ours, others]);
        }
        entries => entries.at_host(folder)?,
    };
    for entry in entries.flatten() {
        let Some((name, signatures)) = entry.file_name().to_str().and_then(signature) else {
            continue;
        };
        let is_held = |signature: &String| starts_with_signature(&folder.join(&name), signature);
        if is_plain_file(&entry.path()) && signatures.iter().any(is_held) {
            ours.push(entry.path());
        } else {
            others.push(entry.path());
        }
    }
    // An image has to go before the script that shows it to be ours.
    ours.sort();
    Ok([ours, others])
}

/// Where reports can go: the folder itself, unless it holds somebody else's file with the name of a
/// report, such as `index.html`. Then it is `trydriver-report` inside it.
pub fn report_folder(folder: impl AsRef<Path>) -> Result<PathBuf> {
    SystemKind::Driver.report_folder(folder.as_ref())
}

/// Removes the reports that [`Outcome::save`] left in a folder, and nothing else. Call it once the
/// driver has started, so that no earlier verdict is left if the trial fails. The cases for
/// [`Trial::previous_reports`](crate::trial::Trial::previous_reports) stay.
pub fn remove_reports(folder: impl AsRef<Path>) -> Result<()> {
    let [ours, _] = files_in(folder.as_ref())?;
    let mut reports = ours.iter().filter(|path| !path.ends_with(FILE_NAME));
    reports.try_for_each(|path| std::fs::remove_file(path).at_host(path))
}

/// A file that was cut short would lack its signature, so it gets its name only when it is whole.
fn write(path: &Path, text: &str, mode: u32) -> Result<()> {
    let mut builder = tempfile::Builder::new();
    let folder = path.parent().unwrap_or(Path::new("."));
    let mut file =
        builder.permissions(PermissionsExt::from_mode(mode)).tempfile_in(folder).at_host(path)?;
    file.write_all(text.as_bytes()).at_host(path)?;
    file.persist(path).map(drop).map_err(std::io::Error::from).at_host(path)
}

/// Writes a `junit.xml` with one error, for a driver that would not start. Returns false, and changes
/// nothing, if the folder has an earlier verdict.
pub fn save_failed_start(
    folder: impl AsRef<Path>,
    driver: impl AsRef<Path>,
    error: &Error,
) -> Result<bool> {
    SystemKind::Driver.save_failed_start(folder.as_ref(), driver.as_ref(), error)
}

impl SystemKind {
    pub(crate) fn usual_folder(self) -> String {
        format!("{}-report", self.program())
    }

    pub(crate) fn report_folder(self, folder: &Path) -> Result<PathBuf> {
        let [_, others] = files_in(folder)?;
        Ok(if others.is_empty() { folder.into() } else { folder.join(self.usual_folder()) })
    }

    pub(crate) fn save_failed_start(
        self,
        folder: &Path,
        subject: &Path,
        error: &Error,
    ) -> Result<bool> {
        let path = folder.join(JUNIT);
        let name = escape_name(subject.file_name().unwrap_or_default());
        let is_of_a_run = !starts_with_signature(&path, junit::FAILED_START);
        if path.symlink_metadata().is_ok() && is_of_a_run {
            return Ok(false);
        }
        std::fs::create_dir_all(folder).at_host(folder)?;
        write(&path, &junit::failed_start(self, &name, error), 0o666).map(|()| true)
    }
}

impl Outcome {
    /// Writes `index.html`, `junit.xml`, `cases.txt`, and each bug's script and images. It makes the
    /// folder if need be, and removes what an earlier trial left there. The scripts look in `programs`
    /// for mkfs, fsck, lsimg, cpout and rmimg.
    ///
    /// It fails, and changes nothing, if somebody else's file is in the way. See [`report_folder`].
    pub fn save(&self, folder: impl AsRef<Path>, programs: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let programs = std::path::absolute(&programs).at_host(programs.as_ref())?;
        let of_bugs = self.all_bugs().flat_map(|bug| {
            [bug.script_path(folder), bug.before_path(folder), bug.after_path(folder)]
        });
        let wanted: Vec<PathBuf> =
            of_bugs.chain([PAGE, JUNIT, FILE_NAME].map(|name| folder.join(name))).collect();
        let [_, others] = files_in(folder)?;
        if let Some(other) = others.iter().find(|other| wanted.contains(other)) {
            fail!(
                AlreadyExists,
                "{} is not a report of {}'s, so no report was saved",
                escape_name(other),
                self.kind.program()
            );
        }
        std::fs::create_dir_all(folder).at_host(folder)?;
        remove_reports(folder)?;
        for bug in self.all_bugs() {
            write(&bug.script_path(folder), &bug.script.text(&programs), 0o777)?;
            bug.images[0].save(&bug.before_path(folder))?;
            bug.images[1].save(&bug.after_path(folder))?;
        }
        write(&folder.join(FILE_NAME), &self.cases_file, 0o666)?;
        write(&folder.join(JUNIT), &junit::document(self), 0o666)?;
        write(&folder.join(PAGE), &html::page(self), 0o666)
    }
}
