//! How a run gets past the bugs that are already known, so that they do not hide others.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::finding::Code;
use crate::format::Call;
use crate::trial::shared::by_name;
use crate::trial::shared::case::operation::{Operation, Route};
use crate::trial::shared::case::path::child;
use crate::trial::shared::model::condition::{Condition, Conditions, Context};
use crate::trial::shared::model::reply::{Answer, Listed};
use crate::trial::shared::model::{Model, Obstacle};

/// The calls that set a bug off.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trigger {
    /// None for a bug in something that every call does, such as finding a name.
    #[serde(with = "by_name")]
    pub call: Option<Call>,
    pub obstacle: Option<Obstacle>,
    pub conditions: Conditions,
    /// A directory on the way starts at this block.
    pub directory_block: Option<u32>,
}

impl Trigger {
    pub fn matches(&self, context: &Context) -> bool {
        let is_any = self.call.is_none() && self.obstacle.is_none();
        // A name that is in the wrong place can be too long as well.
        let is_also_too_long = self.obstacle == Some(Obstacle::NameTooLong)
            && context.obstacle == Some(Obstacle::WrongLevel)
            && context.conditions.has(Condition::LongestName);
        self.call.is_none_or(|call| call == context.call)
            && (is_any || is_also_too_long || self.obstacle == context.obstacle)
            && context.conditions.includes(self.conditions)
            && self.directory_block.is_none_or(|block| context.directory_blocks >> block & 1 == 1)
    }
}

/// A check that is left out. It is for a bug in a call that no case can do without.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum Waiver {
    /// A removed name is neither looked up nor made again.
    RemovedNames,
    Sizes,
    Listings,
    Contents,
    ImageSize,
    /// The result of a close.
    Closes,
}

/// Only the checks that are left out are stored with a case.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Workarounds {
    /// A run that explores leaves these calls out.
    #[serde(skip)]
    pub avoided: Vec<Trigger>,
    /// Edge cases leave these out too.
    #[serde(skip)]
    pub always_avoided: Vec<Trigger>,
    pub waivers: BTreeSet<Waiver>,
    /// The checks that are left out for a file that has had more bytes than this, or a directory that
    /// has more entries.
    pub waived_past: BTreeMap<Waiver, u64>,
    /// The harmless findings that a call is known to cause.
    #[serde(with = "by_name")]
    pub tolerated: Vec<(Call, Code)>,
    /// The calls that are known to hang. They get a short wait.
    #[serde(skip)]
    pub hanging: Vec<Call>,
    /// The calls that the driver does not implement.
    #[serde(skip)]
    pub absent: Vec<Call>,
}

impl Workarounds {
    pub fn waives(&self, waiver: Waiver) -> bool {
        self.waivers.contains(&waiver)
    }

    pub fn waives_at(&self, waiver: Waiver, amount: u64) -> bool {
        self.waives(waiver) || self.waived_past.get(&waiver).is_some_and(|most| amount > *most)
    }

    /// Without the calls that are left out.
    pub fn only_checks(&self) -> Self {
        let Self { waivers, waived_past, tolerated, .. } = self.clone();
        Self { waivers, waived_past, tolerated, ..Self::default() }
    }

    /// The operation as far as it still says something, or None.
    pub fn adapt(&self, operation: &Operation, model: &Model) -> Option<Operation> {
        let path = operation.path();
        let meets_removed = model.was_removed(path) && model.get(path).is_none()
            || matches!(operation, Operation::Rmdir(_)) && model.has_lost_entry(path);
        match operation {
            _ if (meets_removed || operation.is_loop()) && self.waives(Waiver::RemovedNames) => {
                None
            }
            Operation::List(_) | Operation::ListTypes(_) if self.waives(Waiver::Listings) => None,
            // The kernel takes the offset of these from the driver's size.
            Operation::Write { route: Route::Append | Route::Held(_), .. }
            | Operation::FullStat(_)
                if self.waives(Waiver::Sizes) =>
            {
                None
            }
            Operation::Read { .. } | Operation::Race(_) if self.waives(Waiver::Contents) => None,
            Operation::Race(_) if self.waives(Waiver::Sizes) => None,
            Operation::Read { range, route, .. } if self.waives(Waiver::Sizes) => {
                let size = model.size(path);
                let range = range.clone().map_or(0..size, |range| range.start..range.end.min(size));
                Some(Operation::Read { path: path.into(), range: Some(range), route: *route })
            }
            _ => Some(operation.clone()),
        }
    }

    /// Makes the waived parts of an answer agree with the model.
    pub fn correct(&self, operation: &Operation, answer: &mut Answer, model: &Model) {
        let path = operation.path();
        let peak = model.get(path).map_or(0, |node| node.peak_size);
        let is_long = |most: &u64| model.names_in(path).count() as u64 > *most;
        match (answer, operation) {
            (Answer::Status(status), _) if self.waives_at(Waiver::Sizes, peak) => {
                status.size =
                    model.get(path).and_then(|node| node.huge_size).unwrap_or(model.size(path));
            }
            (Answer::Bytes(bytes), Operation::Read { range, .. })
                if self.waives_at(Waiver::Contents, peak) =>
            {
                *bytes = model.content_in(path, range.clone()).into();
            }
            (answer @ Answer::WrongBytes { .. }, _) if self.waives_at(Waiver::Contents, peak) => {
                *answer = Answer::Done;
            }
            (Answer::Names(names), _)
                if self.waived_past.get(&Waiver::Listings).is_some_and(is_long) =>
            {
                *names = model
                    .names_in(path)
                    .map(|name| Listed { name: name.into(), kind: None })
                    .collect();
            }
            (Answer::Bytes(bytes), Operation::Read { range: Some(range), .. })
                if self.waives(Waiver::Sizes) =>
            {
                let rest = range.start as usize + bytes.len()..range.end as usize;
                bytes.extend(model.content(path).get(rest).unwrap_or_default());
            }
            (Answer::Names(names), _) if self.waives(Waiver::RemovedNames) => {
                names.retain(|Listed { name, .. }| {
                    let path = child(path, &String::from_utf8_lossy(name));
                    !model.was_removed(&path) || model.get(&path).is_some()
                });
            }
            _ => {}
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::case::fixture::Fixture;
    use crate::trial::shared::model::compare::check_answer;

    fn waiving(waiver: Waiver) -> Workarounds {
        Workarounds { waivers: [waiver].into(), ..Workarounds::default() }
    }

    #[test]
    fn with_sizes_waived_wrong_bytes_still_count() {
        let model = Model::of(&Fixture::default().file("/f", 4));
        let workarounds = waiving(Waiver::Sizes);
        let read = workarounds.adapt(&Operation::read("/f"), &model).unwrap();
        let is_right = |bytes: &[u8]| {
            let mut answer = Answer::Bytes(bytes.into());
            workarounds.correct(&read, &mut answer, &model);
            check_answer(&read, &answer, &model).is_none()
        };
        assert!(is_right(b"1000") && is_right(b"10"));
        assert!(!is_right(b"1x"));
    }

    #[test]
    fn a_name_that_would_stay_is_not_made_again() {
        let mut model = Model::of(&Fixture::default().file("/f", 0));
        model.apply(&Operation::Unlink("/f".into()));
        let create = |path: &str| Operation::Create(path.into());
        assert_eq!(waiving(Waiver::RemovedNames).adapt(&create("/f"), &model), None);
        assert!(waiving(Waiver::RemovedNames).adapt(&create("/g"), &model).is_some());
    }
}
