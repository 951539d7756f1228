//! The command line that starts a driver.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use super::user_images;
use crate::error::Result;
use crate::format::Format;

/// How a driver knows this from chalkfs's own mount: by the first line of its help.
pub const OWN_HELP: &str = "Mount a teaching filesystem image over FUSE";
pub const ONE_THREAD: &str = "-s";

#[derive(Clone, Debug)]
pub struct Launch {
    pub program: PathBuf,
    /// With `{image}` and `{mount}` still in them.
    pub arguments: Vec<OsString>,
    /// The driver is chalkfs's own mount.
    pub is_ours: bool,
    /// The user's image that an argument named, and that `{image}` now stands in for.
    pub spared_image: Option<PathBuf>,
}

impl Launch {
    pub fn new(program: &Path, given: &[OsString], format: Format) -> Result<Self> {
        let program: PathBuf = anchored(program.as_os_str()).into();
        let is_ours = is_our_mount(&program);
        let name = format.to_string();
        let usual = match is_ours {
            true => &["-f", "--no-sync", "-t", &name, "{image}", "{mount}"],
            false => format.course().arguments,
        };
        let (given, spared_image) = user_images::replace(given, usual)?;
        let arguments = match given[..] {
            [] => usual.iter().map(OsString::from).collect(),
            _ => given.iter().map(|argument| anchored(argument)).collect(),
        };
        Ok(Self { program, arguments, is_ours, spared_image })
    }

    pub fn arguments(&self, has_threads: bool) -> impl Iterator<Item = &OsString> {
        self.arguments.iter().filter(move |argument| !has_threads || *argument != ONE_THREAD)
    }

    pub fn command(&self, image: &Path, mount: &Path, has_threads: bool) -> Command {
        let mut command = Command::new(&self.program);
        for argument in self.arguments(has_threads) {
            let argument = replaced(argument.as_bytes(), b"{image}", image);
            command.arg(OsString::from_vec(replaced(&argument, b"{mount}", mount)));
        }
        command
    }
}

/// The driver runs in a scratch folder, so a word that names a file here has to do so from there.
fn anchored(word: &OsStr) -> OsString {
    let is_file =
        Path::new(word).is_file() || word.as_bytes().contains(&b'/') && Path::new(word).exists();
    let whole =
        std::path::absolute(word).ok().filter(|_| is_file && !word.as_bytes().starts_with(b"-"));
    whole.map_or(word.into(), PathBuf::into_os_string)
}

fn is_our_mount(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().as_bytes();
    let has_the_name = name == b"mount" || name.starts_with(b"mount.");
    has_the_name && {
        // Another program of that name might never end.
        let help = Command::new("timeout")
            .args(["-s", "KILL", "5"])
            .arg(program)
            .arg("--help")
            .stdin(Stdio::null())
            .output();
        help.is_ok_and(|help| help.stdout.starts_with(OWN_HELP.as_bytes()))
    }
}

fn replaced(mut text: &[u8], name: &[u8], value: &Path) -> Vec<u8> {
    let mut out = Vec::new();
    while let Some(at) = text.windows(name.len()).position(|window| window == name) {
        out.extend(&text[..at]);
        out.extend(value.as_os_str().as_bytes());
        text = &text[at + name.len()..];
    }
    [&out, text].concat()
}
