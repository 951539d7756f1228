//! An unpacked image, and the steps that the checks of sound and of damaged ones share.

use std::collections::BTreeSet;
use std::error::Error;
use std::process::{Command, Output};

use crate::corpus::CorpusImage;
use crate::manifest::Manifest;
use crate::shell::Shell;

pub type Verdict<T = ()> = Result<T, Box<dyn Error>>;

pub fn require(holds: bool, complaint: impl Into<String>) -> Verdict {
    if holds { Ok(()) } else { Err(complaint.into().into()) }
}

pub fn run(command: &mut Command, exit_codes: &[i32]) -> Verdict<Output> {
    let output = command.output()?;
    let is_expected = output.status.code().is_some_and(|code| exit_codes.contains(&code));
    let said = String::from_utf8_lossy(&output.stderr);
    require(is_expected, format!("{}, not {exit_codes:?}\n{said}", output.status))?;
    Ok(output)
}

/// The lines of `text` that `other` lacks, each after `label`.
pub fn lines_not_in(other: &[u8], text: &[u8], label: &str) -> String {
    let known: BTreeSet<_> = lines(other).collect();
    let lacking = lines(text).filter(|line| !line.is_empty() && !known.contains(line));
    lacking.map(|line| format!("{label}: {}\n", String::from_utf8_lossy(line))).collect()
}

pub fn lines(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    let lines = text.split_inclusive(|&byte| byte == b'\n');
    lines.map(|line| line.strip_suffix(b"\n").unwrap_or(line))
}

pub struct Subject {
    pub image: CorpusImage,
    /// Has the image as `img`, and a copy as `original`.
    pub sh: Shell,
    pub can_mount: bool,
}

impl Subject {
    pub fn unpack(image: CorpusImage, can_mount: bool) -> Self {
        let (sh, packed) = (Shell::new(), image.file("img.gz"));
        let set_up = r#"gzip -dc "$PACKED" >img; cp --sparse=always img original; mkdir mnt"#;
        if let Err(reason) = run(sh.command(set_up).env("PACKED", &packed), &[0]) {
            panic!("cannot unpack {}: {reason}", packed.display());
        }
        Self { image, sh, can_mount }
    }

    /// A file beside the image.
    pub fn read(&self, extension: &str) -> Verdict<Vec<u8>> {
        let file = self.image.file(extension);
        Ok(std::fs::read(&file).map_err(|error| format!("{}: {error}", file.display()))?)
    }

    pub fn has(&self, extension: &str) -> bool {
        self.image.file(extension).exists()
    }

    pub fn output(&self, exit_code: i32, command: &str) -> Verdict<Output> {
        run(&mut self.sh.command(command), &[exit_code])
    }

    pub fn exits(&self, exit_code: i32, command: &str) -> Verdict {
        self.output(exit_code, command).map(drop)
    }

    pub fn extract(&self, folder: &str, exit_codes: &[i32]) -> Verdict<Manifest> {
        run(&mut self.sh.command(&format!("$CPOUT -r img / {folder}")), exit_codes)?;
        Ok(Manifest::of(&self.sh.path(folder)))
    }

    pub fn mount(&self, options: &str) -> Verdict<Manifest> {
        self.exits(0, &format!("$MOUNT -o {options} img mnt"))?;
        let manifest = Manifest::of(&self.sh.path("mnt"));
        self.exits(0, "unmount mnt")?;
        Ok(manifest)
    }

    pub fn is_unchanged(&self) -> Verdict {
        require(self.sh.have_same_bytes("img", "original")?, "the image has other bytes")
    }
}
