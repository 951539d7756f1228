//! The records of pax headers, which override a member's own fields.

use std::str::FromStr;

use tar_core::PaxExtensions;

use super::block::damaged;
use super::header::until_nul;
use crate::error::{Error, Result, fail};
use crate::text::{abridge, escape};

#[derive(Clone, Default)]
pub(super) struct Overrides {
    pub path: Option<Vec<u8>>,
    pub link: Option<Vec<u8>>,
    pub size: Option<u64>,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
    pub mtime: Option<i64>,
    pub sparse: Sparse,
    /// Why an owner or a time had to be ignored.
    pub warning: Option<Error>,
}

/// The `GNU.sparse` records, of any of their three versions.
#[derive(Clone, Default)]
pub(super) struct Sparse {
    pub name: Option<Vec<u8>>,
    pub size: Option<u64>,
    /// From 1 on, the map is at the start of the member's data.
    pub major: u32,
    /// Offsets and lengths, in turn.
    pub map: Option<Vec<u64>>,
}

fn parse<T: FromStr>(digits: &[u8]) -> Option<T> {
    str::from_utf8(digits).ok()?.parse().ok()
}

/// Rounds down, before 1970 too.
fn parse_time(value: &[u8]) -> Option<i64> {
    let mut parts = value.splitn(2, |byte| *byte == b'.');
    let whole: i64 = parse(parts.next()?)?;
    let fraction = parts.next().unwrap_or_default();
    let mut digits = fraction.iter().take_while(|byte| byte.is_ascii_digit());
    let rounds_down = value.starts_with(b"-") && digits.any(|digit| *digit != b'0');
    whole.checked_sub(rounds_down.into())
}

impl Overrides {
    /// Takes in the records of one header.
    pub fn apply(&mut self, records: &[u8]) -> Result<()> {
        let padding = records.iter().rev().take_while(|byte| **byte == 0).count();
        let records = &records[..records.len() - padding];
        let malformed = || damaged("a pax record is malformed");
        let mut understood = 0;
        for record in PaxExtensions::new(records) {
            let record = record.map_err(|_| malformed())?;
            let key = record.key_bytes();
            let value = record.value_bytes();
            refuse_unreadable(key)?;
            if self.set(key, value).is_none() {
                let value = abridge(value);
                let key = escape(key);
                let value = escape(&value);
                let error =
                    damaged(format_args!("its pax record {key}={value} is not a valid number"));
                if !matches!(&*key, "uid" | "gid" | "mtime") {
                    return Err(error);
                }
                self.warning = Some(error);
            }
            understood = value.as_ptr_range().end.addr() + 1 - records.as_ptr().addr();
        }
        // The iterator just ends at a length that is no number.
        if understood < records.len() { Err(malformed()) } else { Ok(()) }
    }

    /// None if the value does not parse.
    fn set(&mut self, key: &[u8], value: &[u8]) -> Option<()> {
        let text = || Some(until_nul(value).to_vec());
        match key {
            b"path" if value.is_empty() => {}
            b"path" => self.path = text(),
            b"linkpath" => self.link = text(),
            b"size" => self.size = Some(parse(value)?),
            b"uid" => self.uid = Some(parse(value)?),
            b"gid" => self.gid = Some(parse(value)?),
            b"mtime" => self.mtime = Some(parse_time(value)?),
            b"GNU.sparse.name" => self.sparse.name = text(),
            b"GNU.sparse.size" | b"GNU.sparse.realsize" => self.sparse.size = Some(parse(value)?),
            b"GNU.sparse.major" => self.sparse.major = parse(value)?,
            b"GNU.sparse.offset" | b"GNU.sparse.numbytes" => {
                self.sparse.map.get_or_insert_default().push(parse(value)?);
            }
            b"GNU.sparse.map" if value.is_empty() => self.sparse.map = Some(Vec::new()),
            b"GNU.sparse.map" => {
                let numbers = value.split(|byte| *byte == b',');
                self.sparse.map = Some(numbers.map(parse).collect::<Option<_>>()?);
            }
            _ => {}
        }
        Some(())
    }
}

/// Ignoring these records would give a file wrong bytes.
fn refuse_unreadable(key: &[u8]) -> Result<()> {
    match key {
        b"GNU.volume.offset" => Err(super::block::later_volume()),
        b"SUN.holesdata" => fail!(
            Unsupported,
            "the tar holds a sparse file in Solaris's form, which is not supported; unpack it with bsdtar first"
        ),
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_round_down() {
        for (text, time) in [("1.9", 1), ("-1.5", -2), ("-0.1", -1), ("-3.000", -3), ("7", 7)] {
            assert_eq!(parse_time(text.as_bytes()), Some(time), "{text}");
        }
        assert_eq!(parse_time(b"soon"), None);
    }

    #[test]
    fn records_end_where_their_length_says() {
        let mut overrides = Overrides::default();
        overrides.apply(b"12 note=a\n\n\n12 path=a\nb\n").unwrap();
        assert_eq!(overrides.path.as_deref(), Some(&b"a\nb"[..]));
        for malformed in [&b"12 path=a\nb\nx path=c\n"[..], b"99 path=a\n", b"junk"] {
            assert!(overrides.apply(malformed).is_err());
        }
    }
}
