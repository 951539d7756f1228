//! The image behind a path, for a reader: it may be piped, compressed, or alone in a zip.

use std::fs::File;
use std::os::unix::fs::FileTypeExt;
use std::path::Path;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use rustix::fs::{Mode, OFlags};

use crate::device::{Access, Device, ImageFile, Store, open_image};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::format::{self, Format};
use crate::host::FileId;
use crate::unpack::{
    Compression, ExpansionLimit, Input, Stream, USUAL_LIMIT, is_standard_input, starts_a_zip,
};

/// Every format shows itself within this much, so a stream that does not is refused early.
const TELLING_LEN: u64 = 8 << 20;

/// How long a reader waits for something to open a named pipe for writing.
const PATIENCE_WITH_A_PIPE: Duration = Duration::from_secs(5);

fn is_pipe(path: &Path) -> bool {
    path.metadata().is_ok_and(|metadata| metadata.file_type().is_fifo())
}

/// Opens a file, a device or a pipe.
pub(crate) fn open_input(path: &Path) -> Result<Input> {
    // Opening /dev/stdin again fails where it is a socket, or another user's pipe.
    if path == Path::new("/dev/stdin") {
        Input::standard()
    } else if is_pipe(path) {
        Ok(Input::Piped(File::open(path)?))
    } else {
        let file = open_image(path, Access::Read)?.file;
        Ok(Input::Stored(Arc::into_inner(file).ok_or(ErrorKind::Io)?))
    }
}

/// A script that runs over a folder must not hang on a pipe that nothing uses.
fn open_pipe_in_use(path: &Path) -> Result<Input> {
    let (sender, opened) = mpsc::channel();
    let pipe = path.to_owned();
    std::thread::spawn(move || drop(sender.send(open_input(&pipe))));
    opened.recv_timeout(PATIENCE_WITH_A_PIPE).unwrap_or_else(|_| {
        // This lets the thread end.
        let _ = rustix::fs::open(
            path,
            OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC,
            Mode::empty(),
        );
        fail!(NotAnImage, "not an image: it is a pipe, and nothing is writing to it")
    })
}

fn detect(file: &File, forced: Option<Format>) -> Result<()> {
    format::open(&Store::new(Arc::new(file.try_clone()?))?, forced).map(drop)
}

/// Whether the error says that this is no image of ours, rather than a faulty one.
pub(crate) fn is_foreign(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::NotAnImage | ErrorKind::Unsupported)
}

/// An image's own first bytes can look like a packer's signature, so it is tried as it is first.
fn is_packed(file: &File) -> Result<bool> {
    let mut start = [0; 8];
    file.read_at(0, &mut start)?;
    let looks_packed = Compression::of(&start).is_some() || starts_a_zip(&start);
    Ok(looks_packed && detect(file, None).is_err())
}

/// Whether a reader would have to unpack what is at `path`, which rules out writing to it.
#[cfg(all(feature = "fuse", target_os = "linux"))]
pub(crate) fn is_only_readable(path: &Path) -> bool {
    match path.metadata() {
        Ok(metadata) if metadata.is_file() => {
            File::open(path).is_ok_and(|file| is_packed(&file).unwrap_or(false))
        }
        Ok(metadata) => metadata.file_type().is_fifo(),
        Err(_) => is_standard_input(path),
    }
}

/// Saves an image that comes as a stream in a temporary file.
pub(crate) fn save_image(stream: &mut Stream, forced: Option<Format>) -> Result<File> {
    let file = stream.save_start(TELLING_LEN)?;
    if Device::len(&file)? == TELLING_LEN {
        detect(&file, forced)
            .or_else(|error| if is_foreign(&error) { Err(error) } else { Ok(()) })?;
        stream.save_rest(&file)?;
    }
    Ok(file)
}

/// Like [`open_input`], but it takes `-`, and does not wait for ever on a pipe.
pub(crate) fn input_for_reader(path: &Path, warnings: &mut Vec<Error>) -> Result<Input> {
    Ok(if is_standard_input(path) {
        if path.exists() {
            let message = "reading the file named '-', and not standard input";
            warnings.push(Error::new(ErrorKind::InvalidInput, message));
            open_input(path)?
        } else {
            Input::standard()?
        }
    } else if is_pipe(path) {
        open_pipe_in_use(path)?
    } else {
        open_input(path)?
    })
}

pub(super) fn open_for_reading(path: &Path, forced: Option<Format>) -> Result<ImageFile> {
    let mut warnings = Vec::new();
    let input = input_for_reader(path, &mut warnings)?;
    let (Input::Stored(file) | Input::Piped(file)) = &input;
    let id = FileId::of(&file.metadata()?);
    let file = match input {
        Input::Stored(file) if !is_packed(&file)? => file,
        input => {
            let expansion_limit =
                ExpansionLimit::new(USUAL_LIMIT, "if it is a real image, unpack it first");
            let mut stream = input.stream(&expansion_limit)?;
            let file = match stream.start() {
                [] => fail!(NotAnImage, "not an image: there are no bytes to read"),
                start if starts_a_zip(start) => {
                    only_file(&save_zip(&input, &mut stream)?, forced, &expansion_limit)?
                }
                _ => save_image(&mut stream, forced)?,
            };
            warnings.extend(stream.warning().map(|warning| warning.at_host(path)));
            file
        }
    };
    Ok(ImageFile { file: Arc::new(file), id, warnings })
}

/// A zip is read from its end, so it has to be a file.
pub(crate) fn save_zip(input: &Input, stream: &mut Stream) -> Result<File> {
    if let Input::Stored(file) = input
        && !stream.was_compressed()
    {
        return Ok(file.try_clone()?);
    }
    let file = stream.save_start(0)?;
    stream.save_rest(&file)?;
    Ok(file)
}

#[cfg(not(feature = "compression"))]
pub(crate) fn only_file(_: &File, _: Option<Format>, _: &ExpansionLimit) -> Result<File> {
    Err(crate::unpack::no_zip_support())
}

#[cfg(feature = "compression")]
pub(crate) fn only_file(
    zip: &File,
    forced: Option<Format>,
    expansion_limit: &ExpansionLimit,
) -> Result<File> {
    use crate::unpack::zip::Zip;
    use crate::unpack::{Member, Receiver};

    struct Picker<'a> {
        path: &'a [u8],
        forced: Option<Format>,
        expansion_limit: &'a ExpansionLimit,
        image: Option<File>,
    }

    impl Receiver for Picker<'_> {
        fn take(&mut self, member: Member, data: &mut dyn std::io::Read) -> Result<()> {
            if member.path == self.path {
                self.image =
                    Some(save_image(&mut Stream::new(data, self.expansion_limit)?, self.forced)?);
            }
            Ok(())
        }

        /// The only warning is about names, which do not matter here.
        fn warn(&mut self, _: Error) {}
    }

    let zip = Zip::open(zip, expansion_limit)?;
    let [path] = &zip.file_paths(2)?[..] else {
        fail!(
            Unsupported,
            "this is a zip archive, and not of one image alone; unpack it, or make an image from it with chalkfs mkfs -d"
        )
    };
    let mut picker = Picker { path, forced, expansion_limit, image: None };
    zip.read(expansion_limit, &mut picker)?;
    Ok(picker.image.ok_or(ErrorKind::NotAnImage)?)
}
