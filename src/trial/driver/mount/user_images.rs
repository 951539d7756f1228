//! Keeping a driver away from the user's own images.
//!
//! A trial fills and empties whatever image the driver has open. So an argument that names an image
//! file is made to name a scratch file instead. `replay-main.sh` has the same rules.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use crate::error::{Result, fail};
use crate::text::{as_path, escape_name};

const PLACEHOLDER: &str = "{image}";

/// Every image has a zero byte within this many.
const SAMPLE_LEN: u64 = 4096;

/// Returns the arguments, and the image that one of them named. `usual` are the course's own.
pub fn replace(given: &[OsString], usual: &[&str]) -> Result<(Vec<OsString>, Option<PathBuf>)> {
    let mut has_image = given.iter().any(|word| word.to_string_lossy().contains(PLACEHOLDER));
    // An empty file may as well be a log, unless the image is missing from the arguments.
    let empty_counts = !has_image && usual.contains(&PLACEHOLDER);
    let mut arguments = Vec::new();
    let mut replaced = None;
    for word in given.iter().map(|word| word.as_bytes()) {
        let found = path_places(word).find(|at| is_image(as_path(&word[at.clone()]), empty_counts));
        let Some(at) = found else {
            arguments.push(OsStr::from_bytes(word).into());
            continue;
        };
        let path = as_path(&word[at.clone()]);
        if std::mem::replace(&mut has_image, true) {
            fail!(
                InvalidInput,
                "{} looks like a second image, and the driver would change it; leave it out",
                escape_name(path)
            );
        }
        let parts = [&word[..at.start], PLACEHOLDER.as_bytes(), &word[at.end..]];
        arguments.push(OsString::from_vec(parts.concat()));
        replaced = Some(path.into());
    }
    Ok((arguments, replaced))
}

/// The same for a driver that may have any number of images: each keeps its name, but loses its
/// folder, and so lies in the driver's working folder. Returns the word, and the image that it named.
pub fn localise(word: &OsStr) -> Option<(OsString, PathBuf)> {
    let word = word.as_bytes();
    let at = path_places(word).find(|at| is_image(as_path(&word[at.clone()]), true))?;
    let path = as_path(&word[at.clone()]);
    let parts = [&word[..at.start], path.file_name()?.as_bytes(), &word[at.end..]];
    Some((OsString::from_vec(parts.concat()), path.into()))
}

/// Where a word may hold a path: `PATH`, `-iPATH`, `--image=PATH` or `-oimage=PATH,ro`.
fn path_places(word: &[u8]) -> impl Iterator<Item = std::ops::Range<usize>> {
    let after_flag = (word.len() > 2 && word[0] == b'-').then_some(2..word.len());
    let values = (1..word.len()).filter(|start| word[start - 1] == b'=').map(|start| {
        let len = word[start..].iter().take_while(|byte| **byte != b',').count();
        start..start + len
    });
    std::iter::once(0..word.len()).chain(after_flag).chain(values)
}

/// A damaged image, or one of another layout, must count too. So any binary data does, except programs.
fn is_image(path: &Path, empty_counts: bool) -> bool {
    let Ok(kind) = path.metadata().map(|metadata| metadata.file_type()) else { return false };
    if !kind.is_file() {
        return kind.is_block_device();
    }
    let mut start = Vec::new();
    let read =
        std::fs::File::open(path).and_then(|file| file.take(SAMPLE_LEN).read_to_end(&mut start));
    let is_program = start.starts_with(b"\x7fELF")
        || start.starts_with(b"PK\x03\x04")
        || path.extension().is_some_and(|extension| extension == "pyc");
    read.is_ok() && !is_program && (start.contains(&0) || start.is_empty() && empty_counts)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// `@` in a word stands for a folder with `disk`, `empty` and `script`.
    fn replaced(words: &[&str], usual: &[&str]) -> Result<Vec<String>> {
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in [("disk", "a\0b"), ("empty", ""), ("script", "import fuse\n")] {
            std::fs::write(folder.path().join(name), content).unwrap();
        }
        let prefix = format!("{}/", folder.path().display());
        let given: Vec<OsString> =
            words.iter().map(|word| word.replace('@', &prefix).into()).collect();
        let (arguments, _) = replace(&given, usual)?;
        Ok(arguments.iter().map(|word| word.to_string_lossy().replace(&prefix, "@")).collect())
    }

    #[test]
    fn an_image_is_found_in_each_form_of_option() {
        for form in ["@disk", "-i@disk", "--image=@disk", "-oa=1,image=@disk,ro"] {
            let words = replaced(&["@script", form], &[]).unwrap();
            assert_eq!(words, ["@script".into(), form.replace("@disk", PLACEHOLDER)]);
        }
    }

    #[test]
    fn an_empty_file_is_the_image_only_where_one_is_missing() {
        assert_eq!(replaced(&["@empty"], &[PLACEHOLDER]).unwrap(), [PLACEHOLDER]);
        assert_eq!(replaced(&["@empty"], &[]).unwrap(), ["@empty"]);
        assert_eq!(replaced(&[PLACEHOLDER, "@empty"], &[PLACEHOLDER]).unwrap()[1], "@empty");
    }

    #[test]
    fn an_image_of_an_unknown_driver_loses_its_folder() {
        let file = tempfile::Builder::new().prefix("disk").rand_bytes(4).tempfile().unwrap();
        let name = file.path().file_name().unwrap().to_str().unwrap();
        let word = format!("--image={}", file.path().display());
        assert_eq!(localise(word.as_ref()).unwrap().0, *format!("--image={name}"));
    }

    #[test]
    fn a_second_image_is_refused() {
        assert!(replaced(&[PLACEHOLDER, "@disk"], &[]).is_err());
    }
}
