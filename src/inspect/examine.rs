//! Checking an image file, as fsck does.

use std::path::Path;

use super::Inspector;
use crate::check::Report;
use crate::device::{Access, has_writer};
use crate::error::{ErrorKind, Result};
use crate::finding::{Code, Finding, Flaw};
use crate::format::Format;
use crate::image::{OpenOptions, open_volume};

/// How often a check that may have met a commit half way is repeated.
const RETRIES: usize = 3;

pub(crate) struct Examined {
    /// None if the image is too damaged to open.
    pub image: Option<Inspector>,
    pub report: Report,
}

pub(crate) fn examine(path: &Path, forced: Option<Format>) -> Result<Examined> {
    let mut examined = examine_once(path, forced)?;
    // Readers take no lock. Real damage looks the same twice running, and a commit does not.
    for _ in 0..RETRIES {
        let file = examined.image.as_ref().and_then(|image| image.volume.store.device().as_file());
        if examined.report.findings.is_empty() || !file.is_some_and(has_writer) {
            break;
        }
        let earlier = std::mem::replace(&mut examined, examine_once(path, forced)?);
        if earlier.report.findings == examined.report.findings {
            break;
        }
    }
    Ok(examined)
}

fn examine_once(path: &Path, forced: Option<Format>) -> Result<Examined> {
    let flaw = match open_volume(path, OpenOptions { forced, ..OpenOptions::new(Access::Read) }) {
        Ok(opened) => {
            let image = Inspector::new(opened.volume)?;
            return Ok(Examined { report: image.survey.to_report(), image: Some(image) });
        }
        Err(error) if error.kind() == ErrorKind::Damaged => {
            Flaw::new(Code::BadSuperblock, 0, "a usable one", format!("that {}", error.message()))
        }
        Err(error) if error.kind() == ErrorKind::CutShort => Flaw::new(
            Code::CutShort,
            path.metadata()?.len(),
            "whole tables",
            format!("that {}", error.message()),
        ),
        Err(error) => return Err(error),
    };
    Ok(Examined { image: None, report: Report { findings: vec![Finding { flaw, path: None }] } })
}
