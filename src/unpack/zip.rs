//! Zip archives, read by their central directory as unzip reads them.

use std::fs::File;
use std::io::{self, BufReader, Read};

use rawzip::extra_fields::ExtraFields;
use rawzip::time::{UtcDateTime, ZipDateTimeKind};
use rawzip::{FileReader, RECOMMENDED_BUFFER_SIZE, ZipArchive, ZipFileHeaderRecord};

use super::compressed::Decompressor;
use super::zip_names::{CodePage, with_slashes};
use super::{Compression, ExpansionLimit, Member, MemberKind, Receiver};
use crate::device::Device;
use crate::error::{Error, ErrorKind, Result, fail};

const UNICODE_PATH: u16 = 0x7075;
const UNIX_OWNER: u16 = 0x7875;
/// Older fields with two 16-bit ids, and where in each they start.
const SHORT_OWNERS: [(u16, usize); 3] = [(0x7855, 0), (0x5855, 8), (0x000d, 8)];
const TIMESTAMP: u16 = 0x5455;
const DOS_READ_ONLY: u32 = 0x01;
const DOS_DIRECTORY: u32 = 0x10;
/// A record has three fields of up to 64 KiB each.
const MOST_RECORD_BYTES: usize = 4 << 16;
/// One byte more than a symlink may hold, so that a longer target is refused later.
const MOST_TARGET: u64 = 4096;

type ZipRecord<'a> = ZipFileHeaderRecord<'a>;

pub(crate) struct Zip(ZipArchive<FileReader>);

fn damaged(reason: impl std::fmt::Display) -> Error {
    let reason = reason.to_string();
    let reason = crate::text::escape(reason.as_bytes());
    Error::new(ErrorKind::InvalidInput, format!("the zip is damaged: {reason}"))
}

fn encrypted() -> Error {
    Error::new(ErrorKind::Unsupported, "it is encrypted; unpack the zip with its password first")
}

impl Zip {
    pub fn open(file: &File, expansion_limit: &ExpansionLimit) -> Result<Self> {
        expansion_limit.note_input(Device::len(file)?);
        let mut start = [0; 8];
        file.read_at(0, &mut start)?;
        // This flag of the first member says that the directory is encrypted too.
        if start.starts_with(b"PK\x03\x04") && start[7] & 0x20 != 0 {
            return Err(encrypted());
        }
        match ZipArchive::from_file(file.try_clone()?, &mut vec![0; RECOMMENDED_BUFFER_SIZE]) {
            Ok(archive) => Ok(Self(archive)),
            Err(error)
                if matches!(error.kind(), rawzip::ErrorKind::MissingEndOfCentralDirectory) =>
            {
                fail!(
                    InvalidInput,
                    "the zip is cut short, or is one part of several: it has no directory at its end"
                )
            }
            Err(error) => Err(damaged(error)),
        }
    }

    fn for_each(&self, mut visit: impl FnMut(&ZipRecord) -> Result<()>) -> Result<()> {
        let mut buffer = vec![0; MOST_RECORD_BYTES];
        let mut records = self.0.entries(&mut buffer);
        let mut count = 0;
        while let Some(record) = records.next_entry().map_err(damaged)? {
            visit(&record)?;
            count += 1;
        }
        if count < self.0.entries_hint() {
            return Err(damaged(format_args!(
                "it lists {count} of its {} members",
                self.0.entries_hint()
            )));
        }
        Ok(())
    }

    fn code_page(&self) -> Result<CodePage> {
        let mut code_page = CodePage::Unknown;
        self.for_each(|record| {
            code_page.learn_from(record.file_path().as_ref());
            Ok(())
        })?;
        Ok(code_page)
    }

    /// Hands over every member, unless together they claim more than is allowed.
    pub fn read(
        &self,
        expansion_limit: &ExpansionLimit,
        receiver: &mut dyn Receiver,
    ) -> Result<()> {
        self.for_each(|record| expansion_limit.spend(record.uncompressed_size_hint()))?;
        let code_page = self.code_page()?;
        let mut has_warned = false;
        let mut seen = foldhash::HashSet::default();
        let mut buffer = vec![0; MOST_RECORD_BYTES];
        self.for_each(|record| {
            let path = path(record, code_page);
            if !has_warned && !is_from_unix(record) && str::from_utf8(&path).is_err() {
                let message = "the zip does not say which code page its names are in, so their bytes are kept";
                receiver.warn(Error::new(ErrorKind::InvalidInput, message).at(&path));
                has_warned = true;
            }
            if !seen.insert(path.strip_suffix(b"/").unwrap_or(&path).to_vec()) {
                let message = "the zip has this name twice, and the later member counts";
                receiver.warn(Error::new(ErrorKind::AlreadyExists, message).at(&path));
            }
            self.deliver(record, path.clone(), &mut buffer, receiver).map_err(|error| error.at(path))
        })
    }

    /// The paths of up to `most` files, leaving out what macOS adds by itself.
    pub fn file_paths(&self, most: usize) -> Result<Vec<Vec<u8>>> {
        let mut paths = Vec::new();
        let code_page = self.code_page()?;
        self.for_each(|record| {
            let path = path(record, code_page);
            let is_clutter = path.starts_with(b"__MACOSX/") || path.ends_with(b".DS_Store");
            if paths.len() < most && !path.ends_with(b"/") && !is_clutter {
                paths.push(path);
            }
            Ok(())
        })?;
        Ok(paths)
    }

    fn deliver(
        &self,
        record: &ZipRecord,
        path: Vec<u8>,
        buffer: &mut [u8],
        receiver: &mut dyn Receiver,
    ) -> Result<()> {
        let entry = self.0.get_entry(record.wayfinder()).map_err(damaged)?;
        // Most writers keep the ids out of the directory.
        let local = entry.local_header(buffer).map_err(damaged)?;
        let size = record.uncompressed_size_hint();
        let has_attribute = |bit: u32| record.external_attributes() & bit != 0;
        let is_directory = path.ends_with(b"/") || size == 0 && has_attribute(DOS_DIRECTORY);
        let mode =
            unix_mode(record).or((has_attribute(DOS_READ_ONLY) && !is_directory).then_some(0o444));
        let mut member = Member {
            kind: MemberKind::Directory,
            mode: mode.map(|mode| (mode & 0o7777) as u16),
            owner: owner(local.extra_fields()).or_else(|| owner(record.extra_fields())),
            mtime: mtime(record),
            path,
        };
        if is_directory {
            return receiver.take(member, &mut io::empty());
        } else if record.flags().is_encrypted() {
            return Err(encrypted());
        }
        let mut data = ZipErrors(entry.verifying_reader(decode(record, entry.reader())?));
        member.kind = if mode.is_some_and(|mode| mode & 0o170000 == 0o120000) {
            let mut target = Vec::new();
            data.by_ref().take(MOST_TARGET).read_to_end(&mut target)?;
            MemberKind::Symlink(target)
        } else {
            MemberKind::whole_file(size)
        };
        let mut claimed = data.by_ref().take(size);
        receiver.take(member, &mut claimed)?;
        // The checksum is verified at the end of the data.
        if claimed.limit() == 0 && data.read(&mut [0])? > 0 {
            return Err(damaged("this member is longer than it claims"));
        }
        Ok(())
    }
}

/// Says that a failure to decode or to verify is the zip's fault.
struct ZipErrors<R>(R);

impl<R: Read> Read for ZipErrors<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.read(buffer).map_err(|error| match error.raw_os_error() {
            Some(_) => error,
            None => damaged(error).into(),
        })
    }
}

fn decode<'a>(record: &ZipRecord, packed: impl Read + 'a) -> Result<Box<dyn Read + 'a>> {
    let method = record.compression_method();
    let compression = match method.as_u16() {
        0 => return Ok(Box::new(packed)),
        8 => return Ok(Box::new(flate2::read::DeflateDecoder::new(packed))),
        12 => Compression::Bzip2,
        20 | 93 => Compression::Zstd,
        95 => Compression::Xz,
        _ => fail!(
            Unsupported,
            "it is packed with the method {method}, which is not supported; unpack the zip first"
        ),
    };
    Ok(Box::new(Decompressor::new(compression, BufReader::new(packed))?))
}

fn extra(mut fields: ExtraFields<'_>, wanted: u16) -> Option<&[u8]> {
    fields.find(|(id, _)| id.as_u16() == wanted).map(|(_, bytes)| bytes)
}

fn is_from_unix(record: &ZipRecord) -> bool {
    const UNIX: u8 = 3;
    const MACOS: u8 = 19;
    matches!(record.version_made_by().creator_system().as_u8(), UNIX | MACOS)
}

fn unix_mode(record: &ZipRecord) -> Option<u32> {
    Some(record.external_attributes() >> 16).filter(|mode| is_from_unix(record) && *mode != 0)
}

fn path(record: &ZipRecord, code_page: CodePage) -> Vec<u8> {
    let stored = record.file_path();
    let stored: &[u8] = stored.as_ref();
    // The Unicode name holds only while the plain one is what it was made for.
    let checksum = rawzip::crc32(stored).to_le_bytes();
    let unicode = extra(record.extra_fields(), UNICODE_PATH)
        .and_then(|field| field.strip_prefix(&[1])?.strip_prefix(&checksum));
    let path = unicode.filter(|name| !name.is_empty()).unwrap_or(stored);
    if is_from_unix(record) { path.to_vec() } else { with_slashes(path, code_page) }
}

fn owner(fields: ExtraFields) -> Option<(u32, u32)> {
    fn id(field: &[u8]) -> Option<(u32, &[u8])> {
        let (len, rest) = field.split_first()?;
        let (bytes, rest) = rest.split_at_checked((*len).into())?;
        let append = |id: u32, byte: &u8| Some(id.checked_mul(256)? | u32::from(*byte));
        Some((bytes.iter().rev().try_fold(0, append)?, rest))
    }
    if let Some(field) = extra(fields, UNIX_OWNER) {
        let (uid, rest) = id(field.strip_prefix(&[1])?)?;
        return Some((uid, id(rest)?.0));
    }
    SHORT_OWNERS.into_iter().find_map(|(field, start)| {
        let ([uid, gid, ..], _) = extra(fields, field)?.get(start..)?.as_chunks() else {
            return None;
        };
        Some((u16::from_le_bytes(*uid).into(), u16::from_le_bytes(*gid).into()))
    })
}

/// A DOS time has no zone, and is taken as UTC so that an image is the same on every machine.
fn mtime(record: &ZipRecord) -> Option<i64> {
    let dos = record.last_modified_dos();
    // The Unix field's 32 bits cannot tell a time before 1970 from one after 2038.
    let has_wrapped = |time: i64| {
        extra(record.extra_fields(), TIMESTAMP).is_some()
            && time > i32::MAX.into()
            && dos.year() < 2038
    };
    match record.last_modified() {
        ZipDateTimeKind::Utc(time) if !has_wrapped(time.to_unix()) => Some(time.to_unix()),
        _ => {
            let month = dos.month().max(1);
            let day = dos.day().max(1);
            let time = UtcDateTime::from_components(
                dos.year(),
                month,
                day,
                dos.hour(),
                dos.minute(),
                dos.second(),
                0,
            );
            Some(time?.to_unix())
        }
    }
}
