//! What a call read and wrote in the image, with repeats folded and the wrong write marked.

use std::fmt;
use std::ops::Range;

use super::frame::{Frame, without_disk_helper};
use crate::text::count;

/// Without a format, a place is this and a number.
pub const UNNAMED: &str = "offset";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Direction {
    Read,
    Write,
    /// A store to a mapped image, which shows only if it changes a byte.
    Change,
}

/// One access, as a tool has seen it.
#[derive(Clone, Debug)]
pub struct RawAccess {
    /// The call's name, or `unmount`.
    pub during: &'static str,
    pub direction: Direction,
    pub offset: u64,
    pub asked: u64,
    pub moved: u64,
    pub frames: Vec<Frame>,
    pub is_from_stdio: bool,
    /// The wrong bytes had their last value before its call began. It may only write them again.
    pub is_too_late: bool,
}

impl RawAccess {
    fn bytes(&self) -> Range<u64> {
        let len = if self.moved > 0 { self.moved } else { self.asked.max(1) };
        self.offset..self.offset.saturating_add(len)
    }

    pub fn writes_to(&self, bytes: &Range<u64>) -> bool {
        let end = self.offset.saturating_add(self.moved);
        self.direction != Direction::Read && self.offset < bytes.end && bytes.start < end
    }
}

/// A read or a write of the image, together with its repeats from the same lines. It displays as one
/// line, such as `wrote 2 bytes to block table entry 5, from grow at sfs.c:160`.
#[derive(Clone, Debug)]
pub struct Access {
    first: RawAccess,
    place: String,
    /// Of the last repeat, if that is elsewhere.
    last_place: Option<String>,
    times: u64,
    is_wrong: bool,
}

impl Access {
    /// The call that made it, or `unmount`.
    pub fn during(&self) -> &str {
        self.first.during
    }

    /// False for a read.
    pub fn is_write(&self) -> bool {
        self.first.direction != Direction::Read
    }

    /// Where in the image the first of its repeats starts.
    pub fn offset(&self) -> u64 {
        self.first.offset
    }

    /// The bytes that it asked for.
    pub fn length(&self) -> u64 {
        self.first.asked
    }

    /// What lies there, in the format's words. Without a format, it is the offset.
    pub fn place(&self) -> &str {
        &self.place
    }

    /// 1, unless repeats were folded into it.
    pub fn times(&self) -> u64 {
        self.times
    }

    /// Whether it is the last write to a field or a byte that is wrong afterwards.
    pub fn is_wrong(&self) -> bool {
        self.is_wrong
    }

    /// The driver's functions that made it, from the innermost. A function that only reads or
    /// writes the disk, such as `disk_write`, is left out.
    pub fn frames(&self) -> &[Frame] {
        without_disk_helper(&self.first.frames)
    }

    pub(in crate::trial) fn is_buffered_write(&self) -> bool {
        self.is_write() && self.first.is_from_stdio
    }
}

/// Each access joins the first one that the same call made from the same lines. The one with the
/// index `wrong` stands alone.
pub fn fold(
    all: Vec<RawAccess>,
    wrong: Option<usize>,
    name: &dyn Fn(Range<u64>) -> String,
) -> Vec<Access> {
    let mut folded: Vec<(Access, Range<u64>)> = Vec::new();
    for (at, raw) in all.into_iter().enumerate() {
        let is_wrong = wrong == Some(at);
        let of_this_call =
            folded.iter_mut().rev().take_while(|(one, _)| one.during() == raw.during);
        let mut alike = of_this_call.filter(|(Access { first, is_wrong, .. }, _)| {
            !is_wrong
                && (first.direction, &first.frames) == (raw.direction, &raw.frames)
                && (first.moved < first.asked) == (raw.moved < raw.asked)
        });
        // Without frames, nothing says that two writes are repeats.
        let may_join = !is_wrong && (!raw.frames.is_empty() || raw.direction == Direction::Read);
        if let Some((access, last)) = alike.next().filter(|_| may_join) {
            (access.times, *last) = (access.times + 1, raw.bytes());
        } else {
            let (place, last) = (name(raw.bytes()), raw.bytes());
            folded.push((Access { first: raw, place, last_place: None, times: 1, is_wrong }, last));
        }
    }
    let with_last = |(access, last): (Access, Range<u64>)| Access {
        last_place: (last != access.first.bytes()).then(|| name(last)),
        ..access
    };
    folded.into_iter().map(with_last).collect()
}

impl fmt::Display for Access {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let RawAccess { direction, asked, moved, .. } = self.first;
        let (verb, preposition) = match direction {
            Direction::Read => ("read", "of"),
            Direction::Write => ("wrote", "to"),
            Direction::Change => ("changed", "of"),
        };
        let preposition = if self.place.starts_with(UNNAMED) { "at" } else { preposition };
        let part = if moved < asked { format!("only {moved} of ") } else { String::new() };
        write!(out, "{verb} {part}{} {preposition} {}", count(asked, "byte"), self.place)?;
        match (self.times, &self.last_place) {
            (1, _) => {}
            (times, None) => write!(out, " ({times} times)")?,
            (times, Some(last)) => write!(out, " ({times} times, up to {last})")?,
        }
        let mut frames = self.frames().iter();
        frames.next().iter().try_for_each(|frame| write!(out, ", from {frame}"))?;
        frames.next().iter().try_for_each(|frame| write!(out, ", called by {frame}"))?;
        frames.last().iter().try_for_each(|callback| write!(out, ", in {}", callback.function()))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn raw(direction: Direction, offset: u64, function: &str) -> RawAccess {
        let frames = ["disk_write", function].map(|name| Frame::new(name, "a.c:7"));
        let (during, frames) = ("write", frames.into());
        RawAccess {
            during,
            direction,
            offset,
            asked: 2,
            moved: 2,
            frames,
            is_from_stdio: false,
            is_too_late: false,
        }
    }

    #[test]
    fn a_loop_is_folded_and_its_wrong_write_is_not() {
        let round = |at| [raw(Direction::Read, at, "find"), raw(Direction::Write, at, "grow")];
        let all = [0, 2, 4].map(round).concat();
        let folded = fold(all, Some(3), &|bytes| format!("entry {}", bytes.start / 2));
        let expected = [
            "read 2 bytes of entry 0 (3 times, up to entry 2), from find at a.c:7",
            "wrote 2 bytes to entry 0 (2 times, up to entry 2), from grow at a.c:7",
            "wrote 2 bytes to entry 1, from grow at a.c:7",
        ];
        assert_eq!(folded.iter().map(Access::to_string).collect::<Vec<_>>(), expected);
        assert_eq!(folded.iter().map(Access::is_wrong).collect::<Vec<_>>(), [false, false, true]);
    }
}
