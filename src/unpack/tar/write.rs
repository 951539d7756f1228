//! From members to a tar stream, in GNU's format, which holds any name, id and time exactly.

use std::io::{self, BufWriter, Read, Write};

use tar_core::Header;

use super::block::BLOCK;
use super::header::set_number;
use crate::device::CHUNK;
use crate::unpack::{Member, MemberKind};

pub(crate) struct Writer<W: Write> {
    out: BufWriter<W>,
    /// `io::copy` would clear a whole buffer for each member, however small.
    piece: Vec<u8>,
}

fn header(flag: u8, member: &Member, link: &[u8], size: u64) -> Header {
    let copy_start = |field: &mut [u8], text: &[u8]| {
        let len = text.len().min(field.len());
        field[..len].copy_from_slice(&text[..len]);
    };
    let (uid, gid) = member.owner.unwrap_or_default();
    let usual_mode = if matches!(member.kind, MemberKind::Directory) { 0o755 } else { 0o644 };
    let mut header = Header::new_gnu();
    let fields = header.as_gnu_mut();
    copy_start(&mut fields.name, &member.path);
    copy_start(&mut fields.linkname, link);
    set_number(&mut fields.mode, member.mode.unwrap_or(usual_mode).into());
    set_number(&mut fields.uid, uid.into());
    set_number(&mut fields.gid, gid.into());
    set_number(&mut fields.size, size.into());
    set_number(&mut fields.mtime, member.mtime.unwrap_or(0).into());
    if let MemberKind::Device(major, minor) = member.kind {
        set_number(&mut fields.dev_major, major.into());
        set_number(&mut fields.dev_minor, minor.into());
    }
    fields.typeflag = [flag];
    header.set_checksum();
    header
}

impl<W: Write> Writer<W> {
    pub fn new(out: W) -> Self {
        Self { out: BufWriter::with_capacity(CHUNK, out), piece: vec![0; CHUNK] }
    }

    /// `data` is all of a file's content.
    pub fn add(&mut self, member: &Member, data: &mut dyn Read) -> io::Result<()> {
        let (flag, link, size) = match &member.kind {
            MemberKind::File { size, .. } => (b'0', &[][..], *size),
            MemberKind::HardLink(original) => (b'1', &original[..], 0),
            MemberKind::Symlink(target) => (b'2', &target[..], 0),
            MemberKind::Device(..) => (b'3', &[][..], 0),
            MemberKind::Directory => (b'5', &[][..], 0),
            MemberKind::Special(what) => {
                return Err(io::Error::other(format!("{what} cannot be stored")));
            }
        };
        self.add_if_long(b'L', &member.path)?;
        self.add_if_long(b'K', link)?;
        self.write(&header(flag, member, link, size), data)
    }

    fn add_if_long(&mut self, flag: u8, text: &[u8]) -> io::Result<()> {
        if text.len() <= tar_core::builder::NAME_MAX_LEN {
            return Ok(());
        }
        let size = text.len() as u64 + 1;
        let carrier = Member {
            path: b"././@LongLink".to_vec(),
            kind: MemberKind::whole_file(size),
            mode: None,
            owner: None,
            mtime: None,
        };
        self.write(&header(flag, &carrier, b"", size), &mut text.chain(&[0][..]))
    }

    fn write(&mut self, header: &Header, data: &mut dyn Read) -> io::Result<()> {
        self.out.write_all(header.as_bytes())?;
        let mut len = 0;
        while let read @ 1.. = data.read(&mut self.piece)? {
            self.out.write_all(&self.piece[..read])?;
            len += read as u64;
        }
        self.out.write_all(&[0; BLOCK][..(len.wrapping_neg() % BLOCK as u64) as usize])
    }

    pub fn finish(mut self) -> io::Result<()> {
        self.out.write_all(&[0; 2 * BLOCK])?;
        self.out.flush()
    }
}
