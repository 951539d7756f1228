//! Descriptions of on-disk fields. The codecs read and write through them and
//! `lsimg --explain` prints them, so the two cannot disagree.

use std::ops::Range;

use byteorder::{BigEndian, ByteOrder, LittleEndian};

use super::space::Marks;
use crate::device::{Extent, Store};
use crate::error::Result;
use crate::text::{escape, hex};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Shown {
    Decimal,
    Signed,
    Hex,
    Octal,
    Time,
    Text,
}

/// The names that a course's header file gives to values of a field.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Constants {
    Values(&'static [(u64, &'static str)]),
    /// One bit, beside a number in the other bits.
    Flag(u64, &'static str),
    /// The type in a POSIX mode.
    Mode,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DiskField {
    pub name: &'static str,
    pub offset: usize,
    pub len: usize,
    /// How many such fields follow one another.
    pub repeats: usize,
    pub shown: Shown,
    pub big_endian: bool,
    /// It holds the size of a file, a block or the image.
    pub is_size: bool,
    pub constants: Option<&'static Constants>,
}

impl DiskField {
    pub const fn le(name: &'static str, offset: usize, len: usize) -> Self {
        Self {
            name,
            offset,
            len,
            repeats: 1,
            shown: Shown::Decimal,
            big_endian: false,
            is_size: false,
            constants: None,
        }
    }

    pub const fn be(name: &'static str, offset: usize, len: usize) -> Self {
        Self { big_endian: true, ..Self::le(name, offset, len) }
    }

    pub const fn text(name: &'static str, offset: usize, len: usize) -> Self {
        Self::le(name, offset, len).shown(Shown::Text)
    }

    pub const fn shown(self, shown: Shown) -> Self {
        Self { shown, ..self }
    }

    pub const fn holding_size(self) -> Self {
        Self { is_size: true, ..self }
    }

    pub const fn with_constants(self, constants: &'static Constants) -> Self {
        Self { constants: Some(constants), ..self }
    }

    pub const fn times(self, repeats: usize) -> Self {
        Self { repeats, ..self }
    }

    pub const fn nth(self, index: usize) -> Self {
        Self { offset: self.offset + index * self.len, repeats: 1, ..self }
    }

    /// The largest value of a number.
    pub const fn all_ones(self) -> u64 {
        u64::MAX >> (64 - 8 * self.len)
    }

    /// The field's place in the image, given its structure's.
    pub const fn at(self, base: u64) -> u64 {
        base + self.offset as u64
    }

    #[inline(always)]
    pub fn bytes(self, structure: &[u8]) -> &[u8] {
        &structure[self.offset..self.offset + self.len]
    }

    #[inline(always)]
    pub fn get(self, structure: &[u8]) -> u64 {
        let bytes = self.bytes(structure);
        // A table's entry is not a constant where it is read, and a fixed width is much faster.
        match (self.big_endian, self.len) {
            (true, 4) => BigEndian::read_u32(bytes).into(),
            (false, 4) => LittleEndian::read_u32(bytes).into(),
            (true, len) => BigEndian::read_uint(bytes, len),
            (false, len) => LittleEndian::read_uint(bytes, len),
        }
    }

    #[inline(always)]
    pub fn get32(self, structure: &[u8]) -> u32 {
        self.get(structure) as u32
    }

    pub fn signed(self, value: u64) -> i64 {
        let unused_bits = 64 - 8 * self.len;
        (value << unused_bits) as i64 >> unused_bits
    }

    /// Stores the low bytes of `value`.
    #[inline(always)]
    pub fn set(self, structure: &mut [u8], value: impl Into<u64>) {
        let value = value.into() & self.all_ones();
        let bytes = &mut structure[self.offset..self.offset + self.len];
        match (self.big_endian, self.len) {
            (true, 4) => BigEndian::write_u32(bytes, value as u32),
            (false, 4) => LittleEndian::write_u32(bytes, value as u32),
            (true, len) => BigEndian::write_uint(bytes, value, len),
            (false, len) => LittleEndian::write_uint(bytes, value, len),
        }
    }

    /// The bytes before the first NUL, or all of them.
    #[inline(always)]
    pub fn get_text(self, structure: &[u8]) -> &[u8] {
        let bytes = self.bytes(structure);
        &bytes[..bytes.iter().position(|&byte| byte == 0).unwrap_or(self.len)]
    }

    pub fn set_text(self, structure: &mut [u8], text: &[u8]) {
        let bytes = &mut structure[self.offset..self.offset + self.len];
        bytes.fill(0);
        bytes.iter_mut().zip(text).for_each(|(byte, new)| *byte = *new);
    }

    /// Like [`Self::show`], with the handout's name for the value if it has one. Output for scripts
    /// has to stay without it.
    pub fn show_named(self, bytes: &[u8]) -> String {
        let value = || Self { offset: 0, ..self }.get(bytes);
        match (self.constants.and_then(|_| self.constant(value())), self.shown) {
            (None, _) => self.show(bytes),
            (Some(name), Shown::Hex) => format!("{name} ({:#x})", value()),
            (Some(name), _) => format!("{name} ({})", self.show(bytes)),
        }
    }

    /// [`Self::show_named`] for a number that is not in an image.
    pub fn name_value(self, value: u64) -> String {
        let mut bytes = vec![0; self.len];
        Self { offset: 0, ..self }.set(&mut bytes, value);
        self.show_named(&bytes)
    }

    /// The handout's name for a value.
    pub fn constant(self, value: u64) -> Option<String> {
        match *self.constants? {
            Constants::Values(all) => {
                all.iter().find(|(own, _)| *own == value).map(|(_, name)| (*name).into())
            }
            Constants::Mode => {
                let name = match value & !0o7777 {
                    0o100000 => "S_IFREG",
                    0o040000 => "S_IFDIR",
                    0o120000 => "S_IFLNK",
                    _ => return None,
                };
                Some(format!("{name} | 0{:o}", value & 0o7777))
            }
            Constants::Flag(flag, name) if value == flag => Some(name.into()),
            Constants::Flag(flag, name) => {
                (value & flag != 0).then(|| format!("{name} | {}", value & !flag))
            }
        }
    }

    /// A value for people, from the bytes of this field alone.
    pub fn show(self, bytes: &[u8]) -> String {
        let own = Self { offset: 0, ..self };
        match self.shown {
            Shown::Text => format!("'{}'", escape(own.get_text(bytes))),
            Shown::Hex if self.len > 8 => hex(bytes),
            Shown::Hex => format!("{:#x} ({0})", own.get(bytes)),
            Shown::Octal => format!("0{:o}", own.get(bytes)),
            Shown::Decimal => own.get(bytes).to_string(),
            Shown::Signed => own.signed(own.get(bytes)).to_string(),
            Shown::Time => {
                let time = own.get(bytes) as i64;
                format!("{time} ({})", crate::clock::format_utc(time))
            }
        }
    }

    #[inline(always)]
    pub fn read(self, store: &Store, base: u64) -> Result<u64> {
        Ok(Self { offset: 0, ..self }.get(&store.array::<8>(self.at(base))?))
    }

    pub fn write(self, store: &mut Store, base: u64, value: impl Into<u64>) -> Result<()> {
        let mut bytes = [0; 8];
        Self { offset: 0, ..self }.set(&mut bytes, value);
        store.write(self.at(base), &bytes[..self.len])
    }
}

/// One field, in the structure that starts at `base`.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Site {
    pub field: DiskField,
    pub base: u64,
}

impl Site {
    pub fn offset(self) -> u64 {
        self.field.at(self.base)
    }

    pub fn bytes(self) -> Range<u64> {
        self.offset()..self.offset() + self.field.len as u64
    }

    pub fn read(self, store: &Store) -> Result<u64> {
        self.field.read(store, self.base)
    }
}

/// A record of fixed length. Bytes that no field covers are padding.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct DiskStructure {
    pub name: &'static str,
    pub len: usize,
    pub fields: &'static [DiskField],
}

/// Where a bitmap or byte map keeps the mark of each block or inode.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Bitmap {
    /// The byte that holds the mark of `first`.
    pub origin: u64,
    pub first: u32,
    /// 8 for a bitmap, 1 for a byte map.
    pub per_byte: u32,
    pub backwards: bool,
    pub high_bit_first: bool,
}

impl Bitmap {
    pub const fn bits(origin: u64, first: u32) -> Self {
        Self { origin, first, per_byte: 8, backwards: false, high_bit_first: false }
    }

    /// The byte and the mask of an item's mark.
    pub fn locate(self, item: u32) -> (u64, u8) {
        let index = item.saturating_sub(self.first);
        let distance = u64::from(index / self.per_byte);
        let byte = if self.backwards { self.origin - distance } else { self.origin + distance };
        let bit = if self.high_bit_first { 7 - index % 8 } else { index % 8 };
        (byte, if self.per_byte == 1 { 0xff } else { 1 << bit })
    }

    pub fn first_item_at(self, offset: u64) -> u32 {
        self.first + offset.abs_diff(self.origin) as u32 * self.per_byte
    }

    pub fn get(self, store: &Store, item: u32) -> Result<bool> {
        let (byte, mask) = self.locate(item);
        Ok(store.array::<1>(byte)?[0] & mask != 0)
    }

    /// The marks of the items from `first` up to `end`.
    pub fn marks(self, store: &Store, end: u32) -> Result<Marks> {
        let last = self.locate(end - 1).0;
        let mut bytes =
            store.bytes(last.min(self.origin), last.abs_diff(self.origin) as usize + 1)?;
        if self.backwards {
            bytes.reverse();
        }
        let mut marks = Marks::default();
        let mut start = self.first;
        for group in bytes.chunk_by(u8::eq) {
            let items = start..(start + group.len() as u32 * self.per_byte).min(end);
            start = items.end;
            match group[0] {
                byte if self.per_byte == 1 || byte == 0 || byte == 0xff => {
                    marks.add(items, byte != 0)
                }
                byte => items
                    .for_each(|item| marks.add(item..item + 1, byte & self.locate(item).1 != 0)),
            }
        }
        Ok(marks)
    }

    pub fn set(self, store: &mut Store, item: u32, used: bool) -> Result<()> {
        let (byte, mask) = self.locate(item);
        let mark = if self.per_byte == 1 { 1 } else { mask };
        store.update(byte, |[byte]| *byte = *byte & !mask | if used { mark } else { 0 })
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Holds {
    /// The structure that says where the other regions are.
    Superblock(&'static DiskStructure),
    One(&'static DiskStructure),
    /// Structures of one kind; the first is number 0. None crosses the end of a block.
    Inodes(&'static DiskStructure),
    /// The slots of a root that lies outside the blocks.
    RootSlots,
    /// One field for each block, from the first on, naming the next.
    Links(DiskField),
    BlockMarks(Bitmap),
    InodeMarks(Bitmap),
    Blocks,
    Nothing,
}

/// A part of an image. Where regions overlap, the one listed first counts.
#[derive(Clone, Copy, Debug)]
pub(crate) struct DiskRegion {
    pub name: &'static str,
    pub extent: Extent,
    pub holds: Holds,
}

impl DiskRegion {
    pub fn new(name: &'static str, bytes: Range<u64>, holds: Holds) -> Self {
        Self { name, extent: Extent { offset: bytes.start, len: bytes.end - bytes.start }, holds }
    }
}
