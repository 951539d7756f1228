//! Warnings for commands that are valid, but that people mostly write when they mean something
//! else.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use crate::error::{Error, ErrorKind};
use crate::text::escape;
use crate::unpack::is_standard_input;

fn likely_mistake(message: impl Into<String>, place: &[u8]) -> Error {
    Error::new(ErrorKind::InvalidInput, message).at(place)
}

/// `::/d` is how mtools names a place in an image, and `img:/d` how e2tools and scp do.
pub(crate) fn in_destination(image: &Path, destination: &[u8]) -> Option<Error> {
    let colon = destination.iter().position(|byte| *byte == b':')?;
    let before = &destination[..colon];
    let after = &destination[colon + 1..];
    let names_image =
        [Some(image.as_os_str()), image.file_name()].contains(&Some(OsStr::from_bytes(before)));
    let meant = if names_image { after } else { destination.strip_prefix(b"::")? };
    let meant = crate::text::absolute(meant);
    let message = format!(
        "the colon becomes part of a name in the image; you may have meant '{}'",
        escape(&meant)
    );
    Some(likely_mistake(message, destination))
}

/// A SPEC without a colon that is also a path on the host, as `$PWD/notes.txt` is.
pub(crate) fn in_bare_spec(spec: &[u8]) -> Option<Error> {
    let path = Path::new(OsStr::from_bytes(spec));
    let host = path.metadata().ok()?;
    let name = escape(path.file_name()?.as_bytes());
    let shown = escape(spec);
    if host.is_file() {
        let message =
            format!("this makes an empty file; to copy the host's, write /{name}:{shown}");
        return Some(likely_mistake(message, spec));
    }
    // /etc/ and /tmp/ are on every host, and are meant as they are written.
    let here = std::env::current_dir().ok().filter(|here| here.parent().is_some())?;
    let is_below_here = host.is_dir() && path.starts_with(&here) && path != here;
    let message =
        format!("this copies nothing; for the host directory's contents, write /{name}/:{shown}");
    (is_below_here || path == here && here.components().count() > 2)
        .then(|| likely_mistake(message, spec))
}

pub(crate) fn in_new_image_name(image: &Path) -> Option<Error> {
    let is_packed_suffix =
        |suffix: &OsStr| ["gz", "xz", "zst", "bz2", "zip"].iter().any(|known| suffix == *known);
    let message = if is_standard_input(image) {
        "this makes a file named '-'; mkfs cannot write an image to standard output"
    } else if image.extension().is_some_and(is_packed_suffix) {
        "the image is not compressed, whatever its name says"
    } else {
        return None;
    };
    Some(likely_mistake(message, image.as_os_str().as_bytes()))
}
