//! A source that is one file or stream: an image, a tar or a zip, told by its content.

use std::fs::File;
use std::path::Path;
use std::sync::Arc;

use super::archive::Extractor;
use crate::check::{self, NodeIx};
use crate::device::{Access, Device, ImageFile};
use crate::error::{Error, ErrorKind, Result};
use crate::format::{Format, Limits};
use crate::host::FileId;
use crate::image::{Opening, is_foreign, load_volume, only_file, open_input, save_image, save_zip};
use crate::observer::Observer;
use crate::transfer::plan::tree::{ItemId, Tree};
use crate::unpack::{
    ExpansionLimit, Input, Receiver, USUAL_LIMIT, is_standard_input, starts_a_zip, tar,
};
use crate::volume::Volume;

pub(crate) enum PackedSource {
    Image(Box<Volume>),
    Members(Tree),
}

/// What a zip stands for if its only file is an image.
#[derive(Clone, Copy, PartialEq, Eq)]
enum ZippedImage {
    Member,
    Image,
}

/// Unlike [`read_packed`], it takes a zipped image for that image, as every reader does.
pub(crate) fn open_packed(
    (input, source): (&Input, &Path),
    forced: Option<Format>,
    limits: &Limits,
    observer: &dyn Observer,
) -> Result<PackedSource> {
    let expansion_limit = ExpansionLimit::new(USUAL_LIMIT, "if that is meant, unpack it first");
    let extractor = Extractor::new(source, limits, &expansion_limit, observer);
    identify(input, forced, &expansion_limit, extractor, ZippedImage::Image)
}

/// `size` is the one that the user gave the new image, which the source may then expand to.
pub(crate) fn read_packed(
    source: &Path,
    forced: Option<Format>,
    limits: &Limits,
    size: Option<u64>,
    observer: &dyn Observer,
) -> Result<Tree> {
    let expansion_limit = ExpansionLimit::new(
        USUAL_LIMIT.max(size.unwrap_or(0)),
        "if that is meant, give a --size that holds it",
    );
    let extractor = Extractor::new(source, limits, &expansion_limit, observer);
    let input = if is_standard_input(source) { Input::standard() } else { open_input(source) };
    let found = input.and_then(|input| {
        identify(&input, forced, &expansion_limit, extractor, ZippedImage::Member)
    });
    let explain = |error: Error| match error.kind() {
        ErrorKind::NotAnImage => Error::new(ErrorKind::InvalidInput, error.message())
            .and("to copy one file, write /NAME:HOSTFILE"),
        _ => error.naming_option("--from-type"),
    };
    match found.map_err(|error| explain(error).at_host(source))? {
        PackedSource::Members(tree) => Ok(tree),
        PackedSource::Image(volume) => read_image(*volume, source, observer),
    }
}

fn as_image(file: File, forced: Option<Format>, extractor: &mut Extractor) -> Result<PackedSource> {
    let id = FileId::of(&file.metadata()?);
    let image = ImageFile { file: Arc::new(file), id, warnings: Vec::new() };
    let opened = load_volume(&image, Opening { forced, ..Opening::new(Access::Read) })?;
    opened.warnings.into_iter().for_each(|warning| extractor.warn(warning));
    Ok(PackedSource::Image(Box::new(opened.volume)))
}

fn identify(
    input: &Input,
    forced: Option<Format>,
    expansion_limit: &ExpansionLimit,
    mut extractor: Extractor,
    zipped_image: ZippedImage,
) -> Result<PackedSource> {
    let mut not_an_image = None;
    if let Input::Stored(file) = input {
        match as_image(file.try_clone()?, forced, &mut extractor) {
            Err(error) if is_foreign(&error) => not_an_image = Some(error),
            found => return found,
        }
    }
    let mut stream = input.stream(expansion_limit)?;
    let has_a_block = stream.start().len() == tar::BLOCK;
    if tar::is_header(stream.start()) {
        tar::read(&mut stream, &mut extractor)?;
    } else if starts_a_zip(stream.start()) {
        let zip = save_zip(input, &mut stream)?;
        if zipped_image == ZippedImage::Image {
            let file = only_file(&zip, forced, expansion_limit);
            match file.and_then(|file| as_image(file, forced, &mut extractor)) {
                Err(error) if is_foreign(&error) => {}
                found => {
                    let message =
                        "the zip's only file is an image, so that image's files are compared";
                    extractor.warn(Error::new(ErrorKind::Ambiguous, message));
                    return found;
                }
            }
        }
        read_zip(&zip, expansion_limit, &mut extractor)?;
    } else {
        let as_image = if let Some(error) = not_an_image
            && !stream.was_compressed()
        {
            Err(error)
        } else {
            save_image(&mut stream, forced).and_then(|file| as_image(file, forced, &mut extractor))
        };
        match (as_image, input) {
            // A tar's end mark is all that an empty one has.
            (Err(error), _)
                if error.kind() == ErrorKind::NotAnImage
                    && has_a_block
                    && stream.is_all_zeros()? =>
            {
                extractor.warn(
                    error.reworded("it has only zeros, so it is taken as an empty tar".into()),
                );
            }
            (Err(error), Input::Stored(file)) if is_foreign(&error) && ends_in_a_zip(file)? => {
                read_zip(file, expansion_limit, &mut extractor)?;
            }
            (Err(error), _) if error.kind() == ErrorKind::NotAnImage => {
                return Err(error.reworded("is not a directory, a tar, a zip or an image".into()));
            }
            (Err(error), _) if stream.start().get(257..262) == Some(b"ustar") => {
                let message = "the tar is damaged or cut short: its first header is not whole, or has a wrong checksum";
                return Err(error.reworded(message.into()));
            }
            (found, _) => {
                stream.warning().into_iter().for_each(|warning| extractor.warn(warning));
                return found;
            }
        }
    }
    stream.warning().into_iter().for_each(|warning| extractor.warn(warning));
    Ok(PackedSource::Members(extractor.tree))
}

/// A zip may follow other bytes, such as a program that extracts it.
fn ends_in_a_zip(file: &File) -> Result<bool> {
    const END_RECORD: &[u8] = b"PK\x05\x06";
    let mut tail = vec![0; 66 << 10];
    file.read_at(Device::len(file)?.saturating_sub(tail.len() as u64), &mut tail)?;
    Ok(tail.windows(END_RECORD.len()).any(|bytes| bytes == END_RECORD))
}

#[cfg(feature = "compression")]
fn read_zip(
    file: &File,
    expansion_limit: &ExpansionLimit,
    extractor: &mut Extractor,
) -> Result<()> {
    crate::unpack::zip::Zip::open(file, expansion_limit)?.read(expansion_limit, extractor)
}

#[cfg(not(feature = "compression"))]
fn read_zip(_: &File, _: &ExpansionLimit, _: &mut Extractor) -> Result<()> {
    Err(crate::unpack::no_zip_support())
}

fn read_image(mut volume: Volume, source: &Path, observer: &dyn Observer) -> Result<Tree> {
    let survey = check::survey_for_reading(&mut volume)?;
    let mut tree = Tree::reading_from(&volume);
    let losses = tree.add_surveyed(ItemId::ROOT, &volume, &survey, NodeIx::ROOT);
    survey.caveats(&volume).for_each(|caveat| observer.warn(&caveat.at_host(source)));
    Error::all_of(losses).map(|()| tree)
}
