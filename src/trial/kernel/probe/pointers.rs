//! Finding the pointers of a kernel's inode that no file from its mkfs uses.
//!
//! fs.h does not say what they mean, so the kernel is given a file that fills the known pointers, and
//! appends to it. The depth with which chalkfs then reads the file right is the next pointer's.
//!
//! If there is no such depth, the kernel has a bug or a layout of its own. It is a layout if the kernel
//! itself reads the file back after a reboot.

use std::sync::Arc;

use super::prober::{Prober, format_of};
use crate::error::Result;
use crate::format::InodePointers;
use crate::text::count;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::fixture::Fixture;
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::image::contents::check_content;
use crate::trial::shared::image::oracle::StartState;
use crate::trial::shared::model::errno::NO_ERRNO;
use crate::trial::shared::model::requirements::PointerStart;
use crate::trial::shared::model::symptom::Symptom;
use crate::trial::shared::runner::RunResult;

const FILE: &str = "/f";

enum NextPointer {
    Found(InodePointers),
    /// The kernel refuses the write, and its inode has no room for another pointer.
    NoMore,
    OwnLayout,
    Bug,
}

struct Appender<'a> {
    prober: &'a Prober,
    known: InodePointers,
    start: Arc<StartState>,
    /// The calls that make the file, if it cannot be put in the image.
    making: Vec<Operation>,
}

impl Appender<'_> {
    fn append(&self, blocks: u64, reads_back: bool) -> Result<RunResult> {
        let block = self.known.block_size();
        let (end, data) = (self.known.blocks() * block, Data::text(1, blocks * block));
        let read = Operation::Read {
            path: FILE.into(),
            range: Some(end..end + data.len),
            route: Route::Cached,
        };
        let reading = if reads_back { vec![Operation::Remount, read] } else { Vec::new() };
        let calls =
            [self.making.clone(), vec![Operation::write(FILE, end, data)], reading].concat();
        self.prober.attempt(self.start.clone(), calls, usize::MAX)
    }

    fn is_read_right(&self, result: &RunResult, pointers: InodePointers) -> Result<bool> {
        let image = self.prober.inspect(&result.images[1], pointers)?;
        let is_right = |image| check_content(&image, &result.model, &[]).is_none();
        Ok(result.failure.is_none() && image.is_some_and(is_right))
    }

    /// The file may grow by `room` blocks at most.
    fn next_pointer(&self, room: u64) -> Result<NextPointer> {
        // This many show the order of the indices in a doubly or a triply indirect block.
        let many = (self.known.reach(1) + 2).min(room);
        let result = self.append(1, false)?;
        let candidates = || {
            (0..).map_while(|depth| (depth <= 3).then(|| (depth, self.known.with_pointer(depth))))
        };
        let candidates: Vec<_> =
            candidates().filter_map(|(depth, own)| Some((depth, own?))).collect();
        for (depth, pointers) in candidates.iter().copied() {
            if self.is_read_right(&result, pointers)?
                && (depth < 2 || self.is_read_right(&self.append(many, false)?, pointers)?)
            {
                return Ok(NextPointer::Found(pointers));
            }
        }
        Ok(match result.failure {
            Some(failure)
                if *failure.symptom() == Symptom::Refused(NO_ERRNO) && candidates.is_empty() =>
            {
                NextPointer::NoMore
            }
            None if self.append(many, true)?.failure.is_none() => NextPointer::OwnLayout,
            _ => NextPointer::Bug,
        })
    }
}

/// `room` is the size of the largest file that can be tried.
pub fn find(
    prober: &mut Prober,
    mut known: InodePointers,
    room: u64,
    takes_our_files: bool,
) -> Result<InodePointers> {
    let block = known.block_size();
    let stated = prober.requirements.largest_file() / block;
    let most = stated.min(room / block);
    while known.blocks() < most {
        let size = known.blocks() * block;
        let fixture = Fixture::default().file(FILE, size);
        let prepared = if takes_our_files { prober.start_with(&fixture, known)? } else { None };
        let making = if prepared.is_some() {
            Vec::new()
        } else {
            Case::new(fixture, []).made_by_calls().operations
        };
        prober.kernel.layout = Some(format_of(known)?);
        let start = prepared.unwrap_or(prober.empty.clone());
        match (Appender { prober, known, start, making }).next_pointer(most - known.blocks())? {
            NextPointer::Found(more) => known = more,
            NextPointer::NoMore => {
                prober.requirements.handout.iter_mut().for_each(|handout| handout.max_file = size);
                prober.notes.push(format!(
                    "MAXFILE is {stated}, but the inode has pointers for only {}.",
                    count(known.blocks(), "block")
                ));
                break;
            }
            // With the pointers that MAXFILE implies, fsck can say what the kernel has done wrong.
            NextPointer::Bug => return Ok(known.completed_to(stated).unwrap_or(known)),
            NextPointer::OwnLayout => {
                prober.notes.push(format!(
                    "chalkfs does not read a file of more than {} as this kernel stores it, so an image was checked only while it had none.",
                    count(size, "byte")
                ));
                break;
            }
        }
    }
    Ok(known)
}

pub fn starts_of(pointers: InodePointers) -> Vec<PointerStart> {
    let starts = pointers.starts().filter(|(depth, _)| *depth > 0);
    starts
        .map(|(depth, block)| PointerStart { depth, byte: block * pointers.block_size() })
        .collect()
}
