//! The operations that consist of many calls.

use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use super::syscalls::{Caller, create, status};
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::operation::{
    FILL_NUMBERS, FIRST_ROUND, Operation, RACE_ROUNDS, RACE_STATS, RACERS, TOP_UP,
};
use crate::trial::shared::model::reply::{Answer, Refusal, Reply};
use crate::trial::shared::model::requirements::PAGE;

impl Caller<'_> {
    pub fn perform(&self, operation: &Operation) -> Reply {
        match operation {
            Operation::Race(paths) => self.race(paths),
            Operation::FillAndEmpty { path, len } => self.fill_and_empty(path, *len),
            Operation::Rounds { path, len, count } => {
                for done in 0..*count {
                    let path = path.replace('#', &(FIRST_ROUND + done).to_string());
                    self.round(path, *len).map_err(|refusal| Refusal { done, ..refusal })?;
                }
                Ok(Answer::Done)
            }
            _ => self.perform_after_close(operation),
        }
    }

    fn round(&self, path: String, len: Option<u64>) -> Reply {
        (self.renew)();
        let Some(len) = len else {
            self.perform_after_close(&Operation::Mkdir(path.clone()))?;
            return self.perform_after_close(&Operation::Rmdir(path));
        };
        self.write(&create(&self.on_host(&path))?, Some(0), &Data::text(0, len).bytes())?;
        self.perform_after_close(&Operation::Unlink(path))
    }

    fn fill_and_empty(&self, pattern: &str, len: u64) -> Reply {
        let bytes = Data::text(0, len.max(TOP_UP.1)).bytes();
        let mut made = Vec::new();
        for number in FILL_NUMBERS {
            (self.renew)();
            let path = pattern.replace('#', &number.to_string());
            let Ok(file) = create(&self.on_host(&path)) else { break };
            made.push(path);
            if let Err(Refusal { done, .. }) = self.write(&file, Some(0), &bytes[..len as usize]) {
                let (pieces, piece) = TOP_UP;
                let mut offsets = (0..u64::from(pieces)).map(|at| Some(done + at * piece));
                let _ = offsets.try_for_each(|at| self.write(&file, at, &bytes[..piece as usize]));
                break;
            }
        }
        let mut room = 0;
        for path in made {
            (self.renew)();
            room += if len == 0 { 1 } else { status(&self.on_host(&path))?.size.min(len + PAGE) };
            self.perform_after_close(&Operation::Unlink(path))?;
        }
        // If the driver died of the first create, nothing above has said so.
        status(self.mount)?;
        Ok(Answer::Room(room))
    }

    /// A stat goes through the driver's whole path lookup and little else, so many of them at once
    /// are the likeliest way to meet a race there.
    fn race(&self, paths: &[String]) -> Reply {
        let has_failed = AtomicBool::new(false);
        let ask = |query: Operation| -> Reply {
            (self.renew)();
            let right = self.model.content(query.path());
            let is_right = |answer: &Answer| match answer {
                Answer::Status(status) => status.size == right.len() as u64,
                Answer::Bytes(bytes) => bytes == right,
                _ => true,
            };
            match self.perform_after_close(&query)? {
                answer if is_right(&answer) => Ok(Answer::Done),
                answer => Ok(Answer::InRace(query, answer.into())),
            }
        };
        let racer = |first: usize| -> Option<Reply> {
            let own = || paths.iter().cycle().skip(first);
            let round = || {
                let stats = own().take(RACE_STATS * paths.len()).cloned().map(Operation::Stat);
                stats.chain(own().take(paths.len()).map(|path| Operation::read(path)))
            };
            let queries = (0..RACE_ROUNDS).flat_map(|_| round());
            let mut replies = queries.take_while(|_| !has_failed.load(SeqCst)).map(&ask);
            replies
                .find(|reply| *reply != Ok(Answer::Done))
                .inspect(|_| has_failed.store(true, SeqCst))
        };
        std::thread::scope(|scope| {
            let racer = &racer;
            let racers: Vec<_> =
                (0..RACERS).map(|first| scope.spawn(move || racer(first))).collect();
            let failures: Vec<Reply> =
                racers.into_iter().filter_map(|racer| racer.join().ok().flatten()).collect();
            failures.into_iter().next().unwrap_or(Ok(Answer::Done))
        })
    }
}
