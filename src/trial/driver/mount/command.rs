//! The command line that starts a driver.

use std::ffi::{OsStr, OsString};
use std::io::Read;
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::{Component, Path, PathBuf};
use std::process::{Command, Stdio};

use super::user_images;
use crate::error::Result;
use crate::text::escape_name;
use crate::trial::shared::host::snapshot::FolderSnapshot;
use crate::trial::shared::system::StartMode;

/// chalkfs's own mount is known by this first line of its help.
pub const OWN_HELP: &str = "Mount a teaching filesystem image over FUSE";
/// The mount point's name in the working folder.
pub const MOUNT_POINT: &str = "mnt";
/// libfuse's options.
const ONE_THREAD: &str = "-s";
const FOREGROUND: &str = "-f";
const DEBUG: &str = "-d";

/// A tool that starts the driver, such as gdb.
#[derive(Clone, Debug, Default)]
pub struct Wrapper {
    /// They come before the driver's own.
    pub words: Vec<OsString>,
    pub variables: Vec<(&'static str, OsString)>,
}

#[derive(Clone, Debug)]
pub struct DriverCommand {
    pub program: PathBuf,
    /// With `{image}` and `{mount}` still in them.
    pub arguments: Vec<OsString>,
    /// What `{image}` is called in the working folder.
    pub image_name: &'static str,
    /// A line for its standard input.
    pub input: Option<OsString>,
    /// The user's images that arguments named, and that the driver does not get.
    pub spared_images: Vec<PathBuf>,
    /// The program is chalkfs's own mount.
    pub is_ours: bool,
}

impl DriverCommand {
    pub fn new(program: &Path, arguments: &[&str], image_name: &'static str) -> Self {
        Self {
            program: anchored(program.as_os_str()).into(),
            arguments: arguments.iter().map(OsString::from).collect(),
            image_name,
            input: None,
            spared_images: Vec::new(),
            is_ours: false,
        }
    }

    /// With the user's arguments, for a driver that has one image.
    pub fn with_arguments(self, given: &[OsString], usual: &[&str]) -> Result<Self> {
        if given.is_empty() {
            return Ok(self);
        }
        let (given, spared) = user_images::replace(given, usual)?;
        let arguments = given.iter().map(|word| mount_point(word).unwrap_or(anchored(word)));
        Ok(Self { arguments: arguments.collect(), spared_images: Vec::from_iter(spared), ..self })
    }

    /// With the user's arguments, for a driver whose state is whatever its working folder holds.
    pub fn with_local_arguments(mut self, given: &[OsString], prepared: &FolderSnapshot) -> Self {
        if !given.is_empty() {
            self.arguments.clear();
        }
        for word in given {
            let path = Path::new(word);
            let plain: PathBuf =
                path.components().filter(|part| *part != Component::CurDir).collect();
            self.arguments.push(if let Some(placeholder) = mount_point(word) {
                placeholder
            } else if prepared.has(&plain) {
                word.clone()
            } else if let Some((local, image)) = user_images::localise(word) {
                self.spared_images.push(image);
                local
            } else if path.is_file() {
                anchored(word)
            } else {
                word.clone()
            });
        }
        self
    }

    pub fn is_script(&self) -> bool {
        let mut start = [0; 2];
        let read =
            std::fs::File::open(&self.program).and_then(|mut file| file.read_exact(&mut start));
        read.is_ok() && start == *b"#!"
    }

    /// What a report calls the driver, escaped. For `python3 fs.py` it is the script.
    pub fn name(&self) -> String {
        let is_python = |word: &&Path| word.extension().is_some_and(|end| end == "py");
        let script = self.arguments.first().map(Path::new).filter(is_python);
        escape_name(script.unwrap_or(&self.program).file_name().unwrap_or_default()).into()
    }

    fn has(&self, option: &str) -> bool {
        self.arguments.iter().any(|word| word == option)
    }

    pub fn has_one_thread(&self) -> bool {
        self.has(ONE_THREAD)
    }

    /// Whether it takes libfuse's options, so that `-d` is worth trying.
    pub fn may_trace(&self) -> bool {
        [ONE_THREAD, FOREGROUND, DEBUG].into_iter().any(|option| self.has(option))
    }

    /// For a driver that hands libfuse its first option in the place of the program's name, where
    /// it is ignored.
    pub fn with_first_option_twice(&self) -> Self {
        let mut command = self.clone();
        let is_option =
            |word: &OsString| [ONE_THREAD, FOREGROUND, DEBUG].iter().any(|one| word == one);
        if let Some(at) = self.arguments.iter().position(is_option) {
            command.arguments.insert(at, self.arguments[at].clone());
        }
        command
    }

    /// `-d` takes the place of `-f` if it can, as some drivers count their arguments.
    pub fn arguments(&self, mode: StartMode) -> Vec<OsString> {
        let mut words = self.arguments.clone();
        let position = |option| self.arguments.iter().rposition(|word| word == option);
        match (position(FOREGROUND), position(ONE_THREAD)) {
            _ if !mode.is_traced || self.has(DEBUG) => {}
            (Some(at), _) => words[at] = DEBUG.into(),
            (None, Some(at)) => words.insert(at, DEBUG.into()),
            (None, None) => {}
        }
        words.retain(|word| !mode.has_threads || word != ONE_THREAD);
        words
    }

    /// The program and its arguments. `folder` is the working folder; an empty path gives the words
    /// that a report shows.
    pub fn words(&self, folder: &Path, mode: StartMode) -> Vec<OsString> {
        let with_paths = |word: OsString| {
            let word = replaced(word.as_bytes(), b"{image}", &folder.join(self.image_name));
            OsString::from_vec(replaced(&word, b"{mount}", &folder.join(MOUNT_POINT)))
        };
        let arguments = self.arguments(mode).into_iter().map(with_paths);
        [self.program.clone().into()].into_iter().chain(arguments).collect()
    }
}

/// `base` with more words. They go after whatever both start with, such as a script, and so before the
/// paths, which some drivers want last. `replay-main.sh` has the same rule.
pub fn with_extra(base: &[OsString], extra: &[OsString]) -> Vec<OsString> {
    let shared = base.iter().zip(extra).take_while(|(one, other)| one == other).count();
    [extra, &base[shared..]].concat()
}

/// Handouts write the mount point as `mnt`. That must never be the user's own folder of that name.
fn mount_point(word: &OsStr) -> Option<OsString> {
    (word == MOUNT_POINT).then(|| "{mount}".into())
}

/// The driver runs in a scratch folder, so a word that names a file here has to do so from there.
fn anchored(word: &OsStr) -> OsString {
    let is_file =
        Path::new(word).is_file() || word.as_bytes().contains(&b'/') && Path::new(word).exists();
    if !is_file || word.as_bytes().starts_with(b"-") {
        return word.into();
    }
    std::path::absolute(word).map_or(word.into(), PathBuf::into_os_string)
}

pub fn is_our_mount(program: &Path) -> bool {
    let name = program.file_name().unwrap_or_default().as_bytes();
    let has_the_name = name == b"mount" || name.starts_with(b"mount.");
    has_the_name && {
        // Another program of that name might never end.
        let help = Command::new("timeout")
            .args(["-s", "KILL", "5"])
            .arg(anchored(program.as_os_str()))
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn extra_words_go_after_a_script_and_before_the_paths() {
        let joined = |base: &str, extra: &str| {
            let [base, extra] =
                [base, extra].map(|text| text.split(' ').map(OsString::from).collect::<Vec<_>>());
            with_extra(&base, &extra).join(" ".as_ref())
        };
        assert_eq!(joined("-s img mnt", "-v"), "-v -s img mnt");
        assert_eq!(joined("fs.py img mnt", "fs.py -v"), "fs.py -v img mnt");
    }

    #[test]
    fn tracing_adds_an_argument_only_where_there_is_no_f() {
        let traced = |words: &[&str]| {
            let mode = StartMode { is_traced: true, ..StartMode::default() };
            DriverCommand::new("x".as_ref(), words, "").arguments(mode).join(" ".as_ref())
        };
        assert_eq!(traced(&["-s", "-f", "mnt"]), "-s -d mnt");
        assert_eq!(traced(&["-s", "-i", "img", "mnt"]), "-d -s -i img mnt");
        assert_eq!(traced(&["img", "mnt"]), "img mnt");
    }
}
