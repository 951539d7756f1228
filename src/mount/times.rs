//! The times that a mount shows.
//!
//! A format stores whole seconds or no times at all, but make, git and rsync notice an edit by its
//! time. So the exact time of each change stays in memory for as long as the mount lasts.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use foldhash::HashMap;

use crate::clock::{seconds, system_time};
use crate::format::Attributes;
use crate::volume::NodeId;

/// Of the last access, the last change of content, and the last change of any kind.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) struct NodeTimes<T> {
    pub atime: T,
    pub mtime: T,
    pub ctime: T,
}

pub(super) struct Times {
    changed: HashMap<NodeId, NodeTimes<Option<SystemTime>>>,
    /// Shown for an unchanged node if the format stores no times.
    unchanged: SystemTime,
    /// Of the change that is being made.
    now: SystemTime,
}

impl Times {
    pub fn new(now: SystemTime) -> Self {
        // rsync compares whole seconds, and has to see an edit in the mount's first second.
        let unchanged = system_time(seconds(now)) - Duration::from_secs(1);
        Self { changed: HashMap::default(), unchanged, now }
    }

    pub fn start_change(&mut self, now: SystemTime) {
        self.now = now;
    }

    /// A new mode, owner or name.
    pub fn note_status_change(&mut self, id: NodeId) {
        self.note(id, None, None);
    }

    /// New content or, in a directory, new entries.
    pub fn note_modification(&mut self, id: NodeId) {
        self.note(id, None, Some(self.now));
    }

    pub fn note_creation(&mut self, id: NodeId) {
        self.note(id, Some(self.now), Some(self.now));
    }

    /// None leaves a time as it is.
    pub fn note(&mut self, id: NodeId, atime: Option<SystemTime>, mtime: Option<SystemTime>) {
        // Before 1970 only whole seconds are sure to reach the kernel as they are.
        let exact = |time| if time < UNIX_EPOCH { system_time(seconds(time)) } else { time };
        let times = self.changed.entry(id).or_default();
        times.atime = atime.map(exact).or(times.atime);
        times.mtime = mtime.map(exact).or(times.mtime);
        times.ctime = Some(self.now);
    }

    pub fn remove(&mut self, id: NodeId) {
        self.changed.remove(&id);
    }

    /// A stored time decides the second, so that what is shown now is still true after a remount.
    pub fn of(&self, id: NodeId, stored: Option<Attributes>) -> NodeTimes<SystemTime> {
        let exact = self.changed.get(&id).copied().unwrap_or_default();
        let choose = |exact: Option<SystemTime>, stored: Option<i64>| match stored {
            Some(stored) => {
                exact.filter(|exact| seconds(*exact) == stored).unwrap_or(system_time(stored))
            }
            None => exact.unwrap_or(self.unchanged),
        };
        NodeTimes {
            atime: choose(exact.atime, stored.map(|stored| stored.atime)),
            mtime: choose(exact.mtime, stored.map(|stored| stored.mtime)),
            ctime: choose(exact.ctime, stored.map(|stored| stored.ctime)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::format::Owner;

    const FILE: NodeId = NodeId(2);

    fn at(milliseconds: u64) -> SystemTime {
        UNIX_EPOCH + Duration::from_millis(milliseconds)
    }

    fn edited_at(milliseconds: u64) -> Times {
        let mut times = Times::new(at(10_100));
        times.start_change(at(milliseconds));
        times.note_modification(FILE);
        times
    }

    #[test]
    fn an_edit_in_the_first_second_is_in_a_later_second_than_the_unchanged_files() {
        let times = edited_at(10_200);
        assert_eq!(times.of(NodeId::ROOT, None).mtime, at(9_000));
        assert_eq!(times.of(FILE, None).mtime, at(10_200));
    }

    #[test]
    fn a_time_that_the_format_could_not_store_is_not_shown() {
        let stored = |second| Some(Attributes::new(0, Owner::of_process(), second));
        assert_eq!(edited_at(12_500).of(FILE, stored(12)).mtime, at(12_500));
        assert_eq!(edited_at(12_500).of(FILE, stored(7)).mtime, at(7_000));
    }
}
