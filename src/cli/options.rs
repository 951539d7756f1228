//! Options and kinds of value that several programs take.

use std::ffi::OsStr;

use clap::builder::{PossibleValue, StringValueParser, TypedValueParser};
use clap::{Arg, Args, Command};

use super::launch::UsageError;
use crate::format::Format;
use crate::text::escape;

/// Takes `FORMAT` or `FORMAT:VARIANT`.
#[derive(Clone, Copy, Debug)]
pub struct FormatParser;

impl TypedValueParser for FormatParser {
    type Value = Format;

    fn parse_ref(
        &self,
        command: &Command,
        argument: Option<&Arg>,
        value: &OsStr,
    ) -> Result<Format, clap::Error> {
        StringValueParser::new()
            .try_map(|name| name.parse::<Format>())
            .parse_ref(command, argument, value)
    }

    fn possible_values(&self) -> Option<Box<dyn Iterator<Item = PossibleValue> + '_>> {
        Some(Box::new(Format::all().map(|format| PossibleValue::new(format.name()))))
    }
}

#[derive(Args, Debug)]
pub struct TypeOption {
    /// Take the image to be of this format, or FORMAT:VARIANT, in place of detecting it
    #[arg(short = 't', long = "type", value_name = "FORMAT", value_parser = FormatParser)]
    pub format: Option<Format>,
}

#[derive(Args, Debug)]
pub struct WriteOptions {
    /// Write without first checking the image for damage
    #[arg(long)]
    pub no_check: bool,
    /// Exit without waiting for the changes to reach the disk
    #[arg(long)]
    pub no_sync: bool,
}

#[derive(Args, Debug)]
pub struct ImportArguments {
    /// Copy what symlinks lead to, in place of the symlinks
    #[arg(short = 'L', long)]
    pub dereference: bool,
    /// Leave out, with a warning, what the format cannot hold
    #[arg(long)]
    pub skip_unsupported: bool,
    /// Give everything this owner, in place of the host's
    #[arg(long, value_name = "UID:GID", value_parser = parse_owner)]
    pub owner: Option<(u32, u32)>,
}

pub fn source_date_epoch() -> Result<Option<i64>, UsageError> {
    let Some(value) = std::env::var_os("SOURCE_DATE_EPOCH").filter(|value| !value.is_empty())
    else {
        return Ok(None);
    };
    let seconds = value.to_str().and_then(|text| text.parse().ok()).filter(|seconds| *seconds >= 0);
    seconds.map(Some).ok_or_else(|| {
        UsageError(format!(
            "SOURCE_DATE_EPOCH must be a number of seconds since 1970, not '{}'",
            escape(value.as_encoded_bytes())
        ))
    })
}

fn parse_owner(text: &str) -> Result<(u32, u32), &'static str> {
    let parsed =
        text.split_once(':').and_then(|(uid, gid)| Some((uid.parse().ok()?, gid.parse().ok()?)));
    parsed.ok_or("expected two numbers, such as 1000:1000")
}

/// Every unit is a power of 1024, however it is spelled.
pub fn parse_size(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size such as 4096, 360K, 1.5MiB or 1g";
    let lower = text.trim().to_lowercase();
    let (number, unit) = lower
        .split_at(lower.find(|c: char| !c.is_ascii_digit() && c != '.').unwrap_or(lower.len()));
    let unit = unit.trim_start();
    let unit = unit
        .strip_suffix("ib")
        .filter(|prefix| !prefix.is_empty())
        .or(unit.strip_suffix('b'))
        .unwrap_or(unit);
    let power = ["", "k", "m", "g", "t"].iter().position(|known| *known == unit).ok_or(EXPECTED)?;
    let bytes = number.parse::<f64>().map_err(|_| EXPECTED)? * 1024f64.powi(power as i32);
    if bytes >= (1u64 << 53) as f64 {
        Err("that is larger than any format can be")
    } else {
        Ok(bytes as u64)
    }
}

pub fn parse_small_size(text: &str) -> Result<u32, &'static str> {
    parse_size(text)?.try_into().map_err(|_| "that is too large")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for (text, bytes) in [
            ("360K", 360 << 10),
            ("5MiB", 5 << 20),
            ("1g", 1 << 30),
            ("1.5 MB", 3 << 19),
            ("512b", 512),
            ("7", 7),
        ] {
            assert_eq!(parse_size(text), Ok(bytes), "{text}");
        }
        for text in ["", "M", "-1", "1x", "1ib", "1e9", "99999999999T"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }
}
