//! Checking an image file, as fsck does.

use super::Inspector;
use crate::check::Report;
use crate::device::{Access, Device, ImageFile, has_writer};
use crate::error::{Error, ErrorKind, Result};
use crate::finding::{Code, Finding, Flaw};
use crate::format::Format;
use crate::image::{OpenOptions, load_volume, look_for_conversion};

/// How often a check that may have met a commit half way is repeated.
const RETRIES: usize = 3;

pub(crate) struct Examined {
    /// None if the image is too damaged to open.
    pub image: Option<Inspector>,
    pub report: Report,
    pub warnings: Vec<Error>,
}

pub(crate) fn examine(file: &ImageFile, forced: Option<Format>) -> Result<Examined> {
    let mut examined = examine_once(file, forced)?;
    // Readers take no lock. Real damage looks the same twice running, and a commit does not.
    for _ in 0..RETRIES {
        if examined.report.findings.is_empty() || !has_writer(&file.file) {
            break;
        }
        let earlier = std::mem::replace(&mut examined, examine_once(file, forced)?);
        if earlier.report.findings == examined.report.findings {
            break;
        }
    }
    if !examined.report.is_clean() {
        look_for_conversion(&file.file, forced)?;
    }
    Ok(examined)
}

fn examine_once(file: &ImageFile, forced: Option<Format>) -> Result<Examined> {
    let flaw = match load_volume(file, OpenOptions { forced, ..OpenOptions::new(Access::Read) }) {
        Ok(opened) => {
            let image = Inspector::new(opened.volume)?;
            return Ok(Examined {
                report: image.survey.to_report(),
                image: Some(image),
                warnings: opened.warnings,
            });
        }
        Err(error) if error.kind() == ErrorKind::Damaged => {
            Flaw::new(Code::BadSuperblock, 0, "a usable one", format!("that {}", error.message()))
        }
        Err(error) if error.kind() == ErrorKind::CutShort => Flaw::new(
            Code::CutShort,
            Device::len(&*file.file)?,
            "whole tables",
            format!("that {}", error.message()),
        ),
        Err(error) => return Err(error),
    };
    Ok(Examined {
        image: None,
        report: Report { findings: vec![Finding { flaw, path: None }] },
        warnings: file.warnings.clone(),
    })
}
