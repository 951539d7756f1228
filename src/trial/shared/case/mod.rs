//! A test case: a fixture, and the operations to make on it.

pub mod data;
pub mod everyday;
pub mod fixture;
pub mod operation;
pub mod path;
pub mod random;
pub mod series;

use serde::{Deserialize, Serialize};

use self::fixture::Fixture;
use self::operation::Operation;
use self::path::moved;

#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Case {
    pub fixture: Fixture,
    pub operations: Vec<Operation>,
}

impl Case {
    pub fn new(fixture: Fixture, operations: impl IntoIterator<Item = Operation>) -> Self {
        Self { fixture, operations: operations.into_iter().collect() }
    }

    /// A case that starts from an empty filesystem.
    pub fn of(operations: impl IntoIterator<Item = Operation>) -> Self {
        Self::new(Fixture::default(), operations)
    }

    /// The same case for a driver that has to make the fixture itself.
    pub fn made_by_calls(self) -> Self {
        let items = &self.fixture.items;
        let making = items.iter().flat_map(|item| {
            let path = item.path.clone();
            match item.content {
                None => vec![Operation::Mkdir(path)],
                Some(data) if data.len == 0 => vec![Operation::Create(path)],
                Some(data) => {
                    vec![Operation::Create(path.clone()), Operation::write(&path, 0, data)]
                }
            }
        });
        let removing = items.iter().rev().filter(|item| item.is_removed).map(|item| {
            let path = item.path.clone();
            if item.content.is_some() { Operation::Unlink(path) } else { Operation::Rmdir(path) }
        });
        Self::of(making.chain(removing).chain(self.operations))
    }

    /// With `from` renamed to `to` everywhere.
    pub fn renamed(&self, from: &str, to: &str) -> Self {
        self.changed(|case| {
            let in_fixture = case.fixture.items.iter_mut().map(|item| &mut item.path);
            for path in
                in_fixture.chain(case.operations.iter_mut().flat_map(Operation::all_paths_mut))
            {
                *path = moved(path, from, to);
            }
            case.fixture.items.retain(|item| item.path != "/");
        })
    }

    pub fn changed(&self, change: impl FnOnce(&mut Self)) -> Self {
        let mut case = self.clone();
        change(&mut case);
        case
    }

    /// The paths that its operations name.
    pub fn paths(&self) -> Vec<String> {
        self.operations.iter().flat_map(Operation::all_paths).collect()
    }

    /// Roughly how many requests the driver gets. Budgets count these, and not time, so that a
    /// busy machine finds the same.
    pub fn cost(&self) -> u64 {
        const OF_MOUNTING: u64 = 100;
        const OF_AN_OPERATION: u64 = 8;
        let bytes = |operation: &Operation| match operation {
            Operation::Write { data, .. } => data.len,
            Operation::FillAndEmpty { len, .. } => 20 * (len + 16_384),
            Operation::Rounds { count, .. } => count * 8192,
            _ => 0,
        };
        let of_each = self.operations.iter().map(|one| OF_AN_OPERATION + bytes(one) / 2048);
        OF_MOUNTING + of_each.sum::<u64>()
    }
}

#[cfg(test)]
mod tests {
    use self::data::Data;
    use super::*;

    #[test]
    fn a_fixture_becomes_the_calls_that_make_it() {
        let fixture = Fixture::default().file("/d/f", 9).removed("/d");
        let expected = [
            Operation::Mkdir("/d".into()),
            Operation::Create("/d/f".into()),
            Operation::write("/d/f", 0, Data::text(0, 9)),
            Operation::Unlink("/d/f".into()),
            Operation::Rmdir("/d".into()),
        ];
        assert_eq!(Case::new(fixture, []).made_by_calls(), Case::of(expected));
    }
}
