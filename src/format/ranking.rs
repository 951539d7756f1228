//! Chooses among the ways to read one image: try each reading, count its faults, decide.
//!
//! 1. A reading's faults are what would be damage if it were right. Among them are the blocks that it
//!    leaves lost, but that another reading gives to a file. A block that every reading leaves lost is a
//!    leak, and is not among them. Nor is a wrong link count: a driver with that bug makes any number.
//! 2. The readings that come close to the best remain. The format may rule out more of them.
//! 3. If those give the same files, the first is used. If not, the user has to choose.

use super::definition::ambiguity;
use super::runs::RunSet;
use crate::device::Store;
use crate::error::Result;

/// One way to read an image, after a walk of its files.
pub(super) trait Rankable {
    /// The blocks that it gives to files.
    fn claimed(&self) -> &RunSet;

    /// `claimed` are the blocks that any of the readings gives to a file.
    fn faults(&self, store: &Store, claimed: &RunSet) -> Result<u32>;

    fn gives_same_files(&self, store: &Store, other: &Self) -> Result<bool>;

    /// The variant that names it, and what sets it apart for someone who has to choose.
    fn choice(&self) -> (String, String);
}

pub(super) struct RankedReading<R> {
    pub reading: R,
    pub faults: u32,
}

/// The fewest faults first.
pub(super) struct Ranking<R>(Vec<RankedReading<R>>);

impl<R: Rankable> Ranking<R> {
    /// Readings with equal faults keep their order.
    pub fn new(store: &Store, readings: Vec<R>) -> Result<Self> {
        let claimed = readings.iter().flat_map(|reading| reading.claimed().runs()).collect();
        let mut ranked = Vec::new();
        for reading in readings {
            ranked.push(RankedReading { faults: reading.faults(store, &claimed)?, reading });
        }
        ranked.sort_by_key(|ranked| ranked.faults);
        Ok(Self(ranked))
    }

    /// For a reading that has no rival, and so need not be counted.
    pub fn only(reading: R) -> Self {
        Self(vec![RankedReading { reading, faults: 0 }])
    }

    pub fn all(&self) -> &[RankedReading<R>] {
        &self.0
    }

    pub fn best(&self) -> Option<&R> {
        self.0.first().map(|best| &best.reading)
    }

    /// Drops the readings that have at least `margin` more faults than the best.
    pub fn keep_closer_than(&mut self, margin: u32) {
        let fewest = self.0.first().map_or(0, |best| best.faults);
        self.0.retain(|ranked| ranked.faults - fewest < margin);
    }

    /// `is_out` gets one reading, and all of them.
    pub fn rule_out(&mut self, is_out: impl Fn(&RankedReading<R>, &[RankedReading<R>]) -> bool) {
        let out: Vec<bool> = self.0.iter().map(|ranked| is_out(ranked, &self.0)).collect();
        let mut out = out.into_iter();
        self.0.retain(|_| out.next() == Some(false));
    }

    /// The readings that remain, the best first. It fails unless they all give the same files.
    pub fn decide(self, store: &Store, format: &str) -> Result<Vec<R>> {
        let mut distinct: Vec<&R> = Vec::new();
        for RankedReading { reading, .. } in &self.0 {
            let mut is_new = true;
            for known in &distinct {
                is_new = is_new && !known.gives_same_files(store, reading)?;
            }
            if is_new {
                distinct.push(reading);
            }
        }
        if distinct.len() > 1 {
            let choices: Vec<_> = distinct.iter().map(|reading| reading.choice()).collect();
            return Err(ambiguity(format, &choices));
        }
        Ok(self.0.into_iter().map(|ranked| ranked.reading).collect())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::device::Memory;

    /// Its name, the files that it gives, and its blocks. The image marks blocks 0 to 99.
    struct Example(&'static str, &'static str, RunSet);

    impl Rankable for Example {
        fn claimed(&self) -> &RunSet {
            &self.2
        }

        fn faults(&self, _: &Store, claimed: &RunSet) -> Result<u32> {
            Ok(claimed.without(&self.2).count())
        }

        fn gives_same_files(&self, _: &Store, other: &Self) -> Result<bool> {
            Ok(self.1 == other.1)
        }

        fn choice(&self) -> (String, String) {
            (self.0.into(), self.1.into())
        }
    }

    fn decide(margin: u32, readings: &[(&'static str, &'static str, u32)]) -> Result<String> {
        let store = Store::new(Arc::new(Memory::default()))?;
        let example =
            |&(name, files, blocks): &(_, _, u32)| Example(name, files, (0..blocks).into());
        let mut ranking = Ranking::new(&store, readings.iter().map(example).collect())?;
        ranking.keep_closer_than(margin);
        Ok(ranking.decide(&store, "fs")?.iter().map(|reading| reading.0).collect())
    }

    #[test]
    fn the_reading_that_accounts_for_the_others_blocks_wins() {
        assert_eq!(decide(1, &[("a", "x", 5), ("b", "y", 6)]).unwrap(), "b");
    }

    #[test]
    fn close_readings_remain_only_if_they_give_the_same_files() {
        assert_eq!(decide(2, &[("a", "x", 5), ("b", "x", 6), ("c", "y", 4)]).unwrap(), "ba");
        let error = decide(2, &[("a", "x", 5), ("b", "y", 6)]).unwrap_err().to_string();
        assert!(error.contains("--type fs:b (y) or --type fs:a (x)"), "{error}");
    }
}
