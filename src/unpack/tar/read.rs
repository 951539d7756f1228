//! From a tar stream to its members.

use std::io::{self, Read, Take};

use tar_core::Header;

use super::block::{BLOCK, TarBlock, cut_short, damaged, later_volume};
use super::header::{self, is_header, number, until_nul};
use super::pax::Overrides;
use super::sparse;
use crate::device::{CHUNK, is_blank};
use crate::error::{Error, ErrorKind, Result, fail};
use crate::text::{byte_size, escape};
use crate::unpack::input::read_fully;
use crate::unpack::{Member, MemberKind, Receiver, USUAL_LIMIT};

/// A long name or a pax header is read whole.
const MOST_HEADER_BYTES: u64 = 16 << 20;
/// A global header's names are copied for each member.
const MOST_GLOBAL_BYTES: usize = 4096;

fn skip(stream: &mut dyn Read, len: u64) -> Result<()> {
    if io::copy(&mut stream.take(len), &mut io::sink())? < len { Err(cut_short()) } else { Ok(()) }
}

fn padding(len: u64) -> u64 {
    len.wrapping_neg() % BLOCK as u64
}

/// The headers that come before a member's own. Of two of a kind, the later counts.
#[derive(Default)]
struct Preamble {
    long_name: Option<Vec<u8>>,
    long_link: Option<Vec<u8>>,
    records: Option<Vec<u8>>,
}

impl Preamble {
    fn is_empty(&self) -> bool {
        self.long_name.is_none() && self.long_link.is_none() && self.records.is_none()
    }
}

struct TarReader<'a> {
    stream: &'a mut dyn Read,
    receiver: &'a mut dyn Receiver,
    globals: Overrides,
    preamble: Preamble,
    /// The size that the last member gave, if it is of a kind that has no data.
    idle_size: u64,
    last_path: Vec<u8>,
}

/// Hands over every member, and reads the stream to its end.
pub(crate) fn read(stream: &mut dyn Read, receiver: &mut dyn Receiver) -> Result<()> {
    let mut reader = TarReader {
        stream,
        receiver,
        globals: Overrides::default(),
        preamble: Preamble::default(),
        idle_size: 0,
        last_path: Vec::new(),
    };
    while let Some(block) = reader.next_header()? {
        reader.take(&block)?;
    }
    Ok(())
}

/// Reads what follows the end mark, which checks a compressed stream's checksum and spares the
/// writer of a pipe its SIGPIPE. Returns a warning if that is more than padding.
fn read_past_end(stream: &mut dyn Read) -> Result<Option<Error>> {
    let mut buffer = vec![0; CHUNK];
    let mut warning = None;
    for _ in 0..=USUAL_LIMIT / CHUNK as u64 {
        let len = read_fully(stream, &mut buffer)?;
        if warning.is_none()
            && let Some(block) = buffer[..len].chunks(BLOCK).find(|block| !is_blank(block))
        {
            let message = if is_header(block) {
                "a second tar follows the first and is ignored, as by tar; join them with tar -A"
            } else {
                "other bytes follow the end of the tar, and are ignored"
            };
            warning = Some(Error::new(ErrorKind::InvalidInput, message));
        }
        if len < CHUNK {
            return Ok(warning);
        }
    }
    fail!(
        FileTooLarge,
        "the bytes after the end of the tar pass the limit of {}",
        byte_size(USUAL_LIMIT)
    )
}

impl TarReader<'_> {
    /// None at the end of the tar.
    fn next_header(&mut self) -> Result<Option<TarBlock>> {
        let mut block = [0; BLOCK];
        let len = read_fully(self.stream, &mut block)?;
        let idle_size = std::mem::take(&mut self.idle_size);
        if is_blank(&block) {
            return self.end(len > 0).map(|()| None);
        } else if len < BLOCK {
            return Err(cut_short());
        } else if is_header(&block) {
            return Ok(Some(block));
        } else if idle_size > 0 {
            // The size was meant after all, as pax allows for a hard link.
            let rest = idle_size.saturating_add(padding(idle_size)).saturating_sub(BLOCK as u64);
            skip(self.stream, rest)?;
            return self.next_header();
        }
        let last = escape(&self.last_path);
        Err(damaged(format_args!("what follows '{last}' is not a header, or has a wrong checksum")))
    }

    fn end(&mut self, has_mark: bool) -> Result<()> {
        if !self.preamble.is_empty() {
            return Err(cut_short().and("its last header announces a member that is not there"));
        }
        let warning = if has_mark {
            read_past_end(self.stream)?
        } else {
            Some(Error::new(
                ErrorKind::InvalidInput,
                "the tar has no end mark, so it may be cut short and lack members",
            ))
        };
        warning.into_iter().for_each(|warning| self.receiver.warn(warning));
        Ok(())
    }

    fn take(&mut self, block: &TarBlock) -> Result<()> {
        let header = Header::from_bytes(block).as_gnu();
        let mut content = || -> Result<Vec<u8>> {
            let len: u64 = number(&header.size, "size")?;
            if len > MOST_HEADER_BYTES {
                fail!(
                    FileTooLarge,
                    "a member's headers pass the limit of {}",
                    byte_size(MOST_HEADER_BYTES)
                );
            }
            let mut bytes = vec![0; (len + padding(len)) as usize];
            if read_fully(self.stream, &mut bytes)? < bytes.len() {
                return Err(cut_short());
            }
            bytes.truncate(len as usize);
            Ok(bytes)
        };
        match header.typeflag[0] {
            b'L' => self.preamble.long_name = Some(until_nul(&content()?).to_vec()),
            b'K' => self.preamble.long_link = Some(until_nul(&content()?).to_vec()),
            b'x' | b'X' => self.preamble.records = Some(content()?),
            b'g' => self.globals = parse_globals(&content()?)?,
            // A label, or an obsolete list of renamings.
            b'V' | b'N' => {
                content()?;
                self.preamble = Preamble::default();
            }
            b'M' => return Err(later_volume()),
            _ => return self.take_member(block),
        }
        Ok(())
    }

    fn take_member(&mut self, block: &TarBlock) -> Result<()> {
        let Preamble { long_name, long_link, records } = std::mem::take(&mut self.preamble);
        let own_path = long_name.unwrap_or_else(|| header::path(block));
        let mut pax = self.globals.clone();
        pax.apply(&records.unwrap_or_default()).map_err(|error| error.at(&own_path))?;
        pax.link = pax.link.or(long_link);
        let path = pax.sparse.name.take().or(pax.path.take()).unwrap_or(own_path);
        self.last_path = crate::text::abridge(&path).into_owned();
        self.deliver(block, path, pax).map_err(|error| error.at(&self.last_path))
    }

    fn deliver(&mut self, block: &TarBlock, path: Vec<u8>, mut pax: Overrides) -> Result<()> {
        let header = Header::from_bytes(block).as_gnu();
        let flag = header.typeflag[0];
        let size = pax.size.map_or_else(|| number(&header.size, "size"), Ok)?;
        let mut link = || pax.link.take().unwrap_or_else(|| until_nul(&header.linkname).to_vec());
        let without_data = match flag {
            b'1' => Some(MemberKind::HardLink(link())),
            b'2' => Some(MemberKind::Symlink(link())),
            b'3' => Some(
                match (number(&header.dev_major, "major"), number(&header.dev_minor, "minor")) {
                    (Ok(major), Ok(minor)) => MemberKind::Device(major, minor),
                    _ => MemberKind::Special("a device node"),
                },
            ),
            b'4' => Some(MemberKind::Special("a device node")),
            b'5' => Some(MemberKind::Directory),
            b'6' => Some(MemberKind::Special("a FIFO")),
            0 | b'0' | b'7' if path.ends_with(b"/") => Some(MemberKind::Directory),
            _ => None,
        };
        let stored = if without_data.is_some() { 0 } else { size };
        self.idle_size = size - stored;
        if flag == b'S' {
            let (real_size, map) = sparse::read_gnu_map(block, self.stream)?;
            pax.sparse.size = Some(real_size);
            pax.sparse.map = Some(map);
        }
        let mut data = (&mut *self.stream).take(stored);
        let kind = match without_data {
            Some(kind) => kind,
            // An incremental tar lists each directory's names as its data.
            None if flag == b'D' => MemberKind::Directory,
            None => file(&pax, &mut data)?,
        };
        if !matches!(flag, 0 | b'0'..=b'7' | b'D' | b'S') {
            let message =
                format!("its type, '{}', is unknown, so it is taken as a file", escape(&[flag]));
            self.receiver.warn(Error::new(ErrorKind::Unsupported, message).at(&path));
        }
        // The content does not depend on these, so a bad one is only worth a warning.
        let mut warning = pax.warning;
        let mode = or_warn(number::<u32>(&header.mode, "mode"), &mut warning);
        let mode = mode.map(|mode| (mode & 0o7777) as u16);
        let uid = pax.uid.or_else(|| or_warn(number(&header.uid, "uid"), &mut warning));
        let gid = pax.gid.or_else(|| or_warn(number(&header.gid, "gid"), &mut warning));
        let mtime = pax.mtime.or_else(|| or_warn(number(&header.mtime, "time"), &mut warning));
        if let Some(warning) = warning {
            self.receiver.warn(warning.and("it is ignored").at(&path));
        }
        let member = Member { path, kind, mode, owner: uid.zip(gid), mtime };
        self.receiver.take(member, &mut data)?;
        let unread = data.limit();
        skip(self.stream, unread.saturating_add(padding(stored)))
    }
}

fn or_warn<T>(value: Result<T>, warning: &mut Option<Error>) -> Option<T> {
    value.map_err(|error| *warning = Some(error)).ok()
}

/// As in GNU tar, a global header replaces the one before it.
fn parse_globals(records: &[u8]) -> Result<Overrides> {
    let mut globals = Overrides::default();
    globals.apply(records)?;
    let names = [&globals.path, &globals.link, &globals.sparse.name];
    if globals.sparse.map.is_some()
        || names.into_iter().flatten().any(|name| name.len() > MOST_GLOBAL_BYTES)
    {
        return Err(damaged(
            "a global header has a sparse map or an overlong name for all members",
        ));
    }
    Ok(globals)
}

fn file(pax: &Overrides, data: &mut Take<impl Read>) -> Result<MemberKind> {
    match (&pax.sparse.map, pax.sparse.major) {
        (_, 2..) => fail!(Unsupported, "it is a sparse file of an unknown version"),
        (_, 1) => {
            let map = sparse::read_text_map(data)?;
            sparse::file(pax.sparse.size, &map, data.limit())
        }
        (Some(map), _) => sparse::file(pax.sparse.size, map, data.limit()),
        (None, _) => Ok(MemberKind::whole_file(data.limit())),
    }
}
