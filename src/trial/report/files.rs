//! The folder of reports.

use std::io::ErrorKind;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;

use super::outcome::Outcome;
use super::{html, junit};
use crate::error::{AtHost, Result};
use crate::trial::previous::FILE_NAME;

const PAGE: &str = "index.html";
const JUNIT: &str = "junit.xml";

/// Whether [`Outcome::save`] gives a report this name.
fn is_report(name: &str) -> bool {
    let rest = ["bug-", "direct-"].into_iter().find_map(|kind| name.strip_prefix(kind));
    let number = rest.and_then(|rest| {
        [".sh", "-before.img", "-after.img"].into_iter().find_map(|end| rest.strip_suffix(end))
    });
    number.is_some_and(|number| number.parse::<u32>().is_ok()) || [PAGE, JUNIT].contains(&name)
}

/// Removes the reports that [`Outcome::save`] left in a folder, if there is such a folder. Call it
/// before a trial, so that no earlier verdict is left if that one fails. The cases for
/// [`Trial::previous_reports`](crate::trial::Trial::previous_reports) stay.
pub fn remove_reports(folder: impl AsRef<Path>) -> Result<()> {
    let folder = folder.as_ref();
    let entries = match std::fs::read_dir(folder) {
        Err(error) if [ErrorKind::NotFound, ErrorKind::NotADirectory].contains(&error.kind()) => {
            return Ok(());
        }
        entries => entries.at_host(folder)?,
    };
    let reports =
        entries.flatten().filter(|entry| entry.file_name().to_str().is_some_and(is_report));
    reports
        .map(|entry| entry.path())
        .try_for_each(|path| std::fs::remove_file(&path).at_host(&path))
}

impl Outcome {
    /// Writes `index.html`, `junit.xml`, `cases.txt`, and each bug's script and images. It makes the
    /// folder if need be, and removes what an earlier trial left there. The scripts look in `programs`
    /// for mkfs, fsck, lsimg, cpout and rmimg.
    pub fn save(&self, folder: impl AsRef<Path>, programs: impl AsRef<Path>) -> Result<()> {
        let folder = folder.as_ref();
        let programs = std::path::absolute(&programs).at_host(programs.as_ref())?;
        std::fs::create_dir_all(folder).at_host(folder)?;
        remove_reports(folder)?;
        let write = |path: &Path, text: &str| std::fs::write(path, text).at_host(path);
        for bug in self.all_bugs() {
            let script = bug.script_path(folder);
            write(&script, &bug.script.text(&programs))?;
            // Not every filesystem keeps modes, and bash needs none.
            let _ = std::fs::set_permissions(&script, std::fs::Permissions::from_mode(0o755));
            bug.images[0].save(&bug.before_path(folder))?;
            bug.images[1].save(&bug.after_path(folder))?;
        }
        write(&folder.join(FILE_NAME), &self.cases_file)?;
        write(&folder.join(JUNIT), &junit::document(self))?;
        write(&folder.join(PAGE), &html::page(self))
    }
}
