//! `Error`, which every function of the library returns, and the errno that each kind of it stands
//! for.

use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::{fmt, io};

use rustix::io::Errno;

use crate::text::{abridge, count, escape};

/// The result of any chalkfs call.
pub type Result<T> = std::result::Result<T, Error>;

/// What went wrong, in terms a program can act on.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The path names nothing in the image.
    NotFound,
    /// The name is taken.
    AlreadyExists,
    /// A directory was needed.
    NotADirectory,
    /// Anything but a directory was needed.
    IsADirectory,
    /// The directory still has entries.
    DirectoryNotEmpty,
    /// A name or a symlink target is longer than the format allows.
    NameTooLong,
    /// The request makes no sense, or a name holds a byte that the format forbids.
    InvalidInput,
    /// No block, inode or directory slot is left.
    NoSpace,
    /// The file would pass the format's limit.
    FileTooLarge,
    /// The link count would pass the format's limit.
    TooManyLinks,
    /// Symlinks form a loop.
    SymlinkLoop,
    /// The format cannot store such a thing, or not there.
    NotPermitted,
    /// The image is not open for writing, or cannot be written safely.
    ReadOnly,
    /// A mount or another program, such as qemu, holds the image.
    Busy,
    /// The bytes match no known format.
    NotAnImage,
    /// The bytes are of a format or revision that chalkfs knows but does not read.
    Unsupported,
    /// The image file ends before its own tables do.
    CutShort,
    /// The image contradicts itself.
    Damaged,
    /// The host failed to read or write.
    Io,
    /// The image fits several variants of its format, which give different files. The message names
    /// each as a [`Format`](crate::Format) would.
    Ambiguous,
    /// The driver in a trial would not start, or the kernel would not build or boot.
    DriverFailed,
}

/// An error that names its cause and, where known, the path concerned.
///
/// It displays as one line with every name escaped, and converts to [`io::Error`].
#[derive(Clone, Debug)]
pub struct Error(Box<Details>);

#[derive(Clone, Debug)]
struct Details {
    kind: ErrorKind,
    place: Option<String>,
    message: String,
    /// If the message names `--type`, its parts between those.
    around_type_option: Vec<String>,
    host_errno: Option<Errno>,
    /// The format that an image has, where another was named.
    actual_format: Option<&'static str>,
    /// Where there are several, all of them. The fields above are then the first one's.
    causes: Vec<Error>,
}

impl Error {
    pub(crate) fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Box::new(Details {
            kind,
            place: None,
            message: message.into(),
            around_type_option: Vec::new(),
            host_errno: None,
            actual_format: None,
            causes: Vec::new(),
        }))
    }

    /// The class of the failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// Each thing that went wrong. A copy of many files can fail for several at once; for any other
    /// error, this is just the error itself.
    pub fn causes(&self) -> &[Self] {
        if self.0.causes.is_empty() { std::slice::from_ref(self) } else { &self.0.causes }
    }

    /// Fails with all of these, if there are any.
    pub(crate) fn all_of(causes: Vec<Self>) -> Result<()> {
        let Some(mut first) = causes.first().cloned() else { return Ok(()) };
        if causes.len() > 1 {
            first.0.causes = causes;
        }
        Err(first)
    }

    /// All the values, or all the errors.
    pub(crate) fn collect<T>(outcomes: impl Iterator<Item = Result<T>>) -> Result<Vec<T>> {
        let mut errors = Vec::new();
        let values = outcomes
            .filter_map(|outcome| outcome.map_err(|error| errors.push(error)).ok())
            .collect();
        Self::all_of(errors).map(|()| values)
    }

    pub(crate) fn message(&self) -> &str {
        &self.0.message
    }

    /// Names the path concerned. The innermost caller knows best, so the first one wins.
    pub(crate) fn at(mut self, path: impl AsRef<[u8]>) -> Self {
        self.0.place.get_or_insert_with(|| escape(&abridge(path.as_ref())).into_owned());
        self
    }

    pub(crate) fn at_host(self, path: &Path) -> Self {
        self.at(path.as_os_str().as_bytes())
    }

    pub(crate) fn reworded(mut self, message: String) -> Self {
        self.0.message = message;
        self
    }

    /// Its message is these parts, with `--type` between them.
    pub(crate) fn around_type_option(kind: ErrorKind, parts: Vec<String>) -> Self {
        let mut error = Self::new(kind, parts.join("--type"));
        error.0.around_type_option = parts;
        error
    }

    /// For a command's second image, whose type has another option than `--type`.
    pub(crate) fn naming_option(mut self, option: &str) -> Self {
        if !self.0.around_type_option.is_empty() {
            self.0.message = self.0.around_type_option.join(option);
        }
        self
    }

    /// Puts first what the failure means, and keeps the host's wording as its cause.
    pub(crate) fn because(mut self, meaning: &str) -> Self {
        self.0.message = format!("{meaning} ({})", self.0.message);
        self
    }

    /// Appends a clause, usually the way out.
    pub(crate) fn and(mut self, clause: impl fmt::Display) -> Self {
        self.0.message = format!("{}; {clause}", self.0.message);
        self
    }

    pub(crate) fn with_actual_format(mut self, name: &'static str) -> Self {
        self.0.actual_format = Some(name);
        self
    }

    #[cfg(feature = "cli")]
    pub(crate) fn actual_format(&self) -> Option<&'static str> {
        self.0.actual_format
    }

    #[cfg(feature = "cli")]
    pub(crate) fn is_closed_pipe(&self) -> bool {
        self.errno() == Errno::PIPE
    }

    /// The host's own errno, if the error came from there.
    pub(crate) fn host_errno(&self) -> Option<Errno> {
        self.0.host_errno
    }

    pub(crate) fn errno(&self) -> Errno {
        use ErrorKind as K;
        match self.0.kind {
            K::NotFound => Errno::NOENT,
            K::AlreadyExists => Errno::EXIST,
            K::NotADirectory => Errno::NOTDIR,
            K::IsADirectory => Errno::ISDIR,
            K::DirectoryNotEmpty => Errno::NOTEMPTY,
            K::NameTooLong => Errno::NAMETOOLONG,
            K::InvalidInput => Errno::INVAL,
            K::NoSpace => Errno::NOSPC,
            K::FileTooLarge => Errno::FBIG,
            K::TooManyLinks => Errno::MLINK,
            K::SymlinkLoop => Errno::LOOP,
            K::NotPermitted => Errno::PERM,
            K::ReadOnly => Errno::ROFS,
            K::Busy => Errno::BUSY,
            K::NotAnImage | K::Unsupported | K::CutShort | K::Damaged | K::Ambiguous => Errno::IO,
            K::DriverFailed => Errno::NOEXEC,
            K::Io => self.0.host_errno.unwrap_or(Errno::IO),
        }
    }
}

/// The system's wording for an error, without the number.
fn host_wording(error: &io::Error) -> String {
    let text = error.to_string();
    let wording = text.split(" (os error ").next().unwrap_or(&text);
    escape(wording.as_bytes()).into_owned()
}

impl From<ErrorKind> for Error {
    fn from(kind: ErrorKind) -> Self {
        let mut error = Self::new(kind, "");
        error.0.message = host_wording(&error.errno().into());
        error
    }
}

impl From<io::Error> for Error {
    fn from(source: io::Error) -> Self {
        source.downcast::<Self>().unwrap_or_else(|source| {
            let mut error = Self::new(ErrorKind::Io, host_wording(&source));
            error.0.host_errno = Errno::from_io_error(&source);
            error
        })
    }
}

impl From<Error> for io::Error {
    fn from(error: Error) -> Self {
        let kind = match error.kind() {
            ErrorKind::NotAnImage
            | ErrorKind::CutShort
            | ErrorKind::Damaged
            | ErrorKind::Ambiguous => io::ErrorKind::InvalidData,
            ErrorKind::Unsupported => io::ErrorKind::Unsupported,
            _ => Self::from(error.errno()).kind(),
        };
        Self::new(kind, error)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(place) = &self.0.place {
            write!(out, "{place}: ")?;
        }
        out.write_str(&self.0.message)?;
        match self.causes().len() as u64 - 1 {
            0 => Ok(()),
            others => write!(out, " (and {})", count(others, "more error")),
        }
    }
}

impl std::error::Error for Error {}

/// Attaches a host path to the failure of a host call.
pub(crate) trait AtHost<T> {
    fn at_host(self, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> AtHost<T> for std::result::Result<T, E> {
    fn at_host(self, path: &Path) -> Result<T> {
        self.map_err(|error| Error::from(error.into()).at_host(path))
    }
}

/// Returns an error of the given kind with a formatted message.
macro_rules! fail {
    ($kind:ident) => {
        return Err($crate::error::ErrorKind::$kind.into())
    };
    ($kind:ident, $($message:tt)+) => {
        return Err($crate::error::Error::new($crate::error::ErrorKind::$kind, format!($($message)+)))
    };
}
pub(crate) use fail;
