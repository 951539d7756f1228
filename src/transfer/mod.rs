//! Moving whole trees between the host, tar streams and images.
//!
//! Every source first becomes a [`Tree`], which holds names and attributes but no content. Only
//! once all of it is known to fit does any content move.

mod build;
mod copy;
mod copy_in;
mod copy_out;
mod cursor;
mod destination;
mod extract;
mod fit;
mod from_archive;
mod from_host;
mod from_image;
mod from_packed;
mod graft;
mod import;
mod slips;
mod spool;
mod stamps;
mod to_tar;
mod tree;

use std::fmt;

pub(crate) use build::{Build, Built, Spec, build};
pub(crate) use copy_in::{copy_in, remove};
pub(crate) use copy_out::{CopyOut, copy_out};
#[cfg(test)]
pub(crate) use import::import_files;

use crate::error::Error;
use crate::format::Owner;
use crate::image::{OpenOptions, open_volume};
use crate::volume::Volume;

/// Is told how a transfer is going.
pub(crate) trait Observer: Sync {
    fn start(&self, _total_bytes: u64) {}

    fn advance(&self, _bytes: u64) {}

    /// The path is made only if it is wanted.
    fn finished(&self, _path: &dyn Fn() -> Vec<u8>) {}

    fn warn(&self, _warning: &Error) {}

    /// One item could not be copied, and the transfer goes on without it.
    fn fail(&self, _error: &Error) {}
}

pub(crate) fn open_for_writing(
    image: &std::path::Path,
    options: OpenOptions,
    observer: &dyn Observer,
) -> crate::Result<Volume> {
    let opened = open_volume(image, options)?;
    opened.warnings.iter().for_each(|warning| observer.warn(warning));
    Ok(opened.volume)
}

/// How content is taken into an image.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Intake {
    pub dereference: bool,
    pub skip_unsupported: bool,
    pub owner: Option<Owner>,
    /// Stands in for the clock, and caps the times of files.
    pub epoch: Option<i64>,
    pub sync: bool,
}

/// All the reasons why nothing was written.
#[derive(Debug)]
pub(crate) struct Refusal(pub Vec<Error>);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(vec![error])
    }
}

impl Refusal {
    /// Up to this many reasons are all shown.
    const MOST_SHOWN: usize = 10;

    /// Keeps the first reason of each kind, with a count of the others.
    pub fn summarised(self) -> Self {
        if self.0.len() <= Self::MOST_SHOWN {
            return self;
        }
        let mut kinds: Vec<(Error, u64)> = Vec::new();
        let mut places = foldhash::HashMap::default();
        for error in self.0 {
            let wording: String = error.message().chars().filter(|c| !c.is_ascii_digit()).collect();
            match places.get(&wording) {
                Some(&place) => kinds[place as usize].1 += 1,
                None => {
                    places.insert(wording, kinds.len() as u32);
                    kinds.push((error, 0));
                }
            }
        }
        let with_count = |(first, others): (Error, u64)| match others {
            0 => first,
            _ => first.and(format_args!("{others} more like this, which -v lists")),
        };
        Self(kinds.into_iter().map(with_count).collect())
    }
}

impl fmt::Display for Refusal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.0.iter().map(Error::to_string).collect::<Vec<_>>().join("\n"))
    }
}

impl std::error::Error for Refusal {}
