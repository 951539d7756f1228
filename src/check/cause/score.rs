//! Scores candidates by the findings that they remove, and makes a `Choice` of those that compete.

use super::candidate::{Candidate, Confidence, Edit, FindingKey};
use super::context::CauseContext;
use super::ranking::{MARGIN, Ranked, rank};
use crate::finding::Severity;
use crate::format::{Leaks, RunSet};

/// The points for explaining an error or a lost block with data. The next constant is for a warning
/// or a lost block of zeros.
pub(super) const SERIOUS: i32 = 40;
const SLIGHT: i32 = 10;

/// A cause is certain only if it scores this much more than the next one that works.
const DECISIVE_LEAD: i32 = 2 * MARGIN;
const MOST_RIVALS: usize = 3;

/// A candidate, with what it does to the findings.
pub(super) struct Scored {
    pub candidate: Candidate,
    pub vanished: Vec<FindingKey>,
    pub recovers: RunSet,
    pub score: i32,
    pub leaves_errors: bool,
}

/// The best candidate for some findings, then any that score about as well.
pub(super) struct Choice {
    pub candidates: Vec<Scored>,
    pub confidence: Confidence,
}

#[derive(Default)]
pub(super) struct Choices {
    pub all: Vec<Choice>,
    /// Whether those that are applied are known to leave no error.
    pub leave_no_error: bool,
    pub are_worth_another_round: bool,
}

impl Choice {
    /// Scores a candidate that cannot be tried: it has no edits, or they only prepare the next
    /// round.
    pub fn untried(context: &CauseContext, candidate: Candidate) -> Self {
        Self {
            confidence: candidate.confidence,
            candidates: vec![Scored::as_predicted(context, candidate)],
        }
    }

    pub fn is_applied(&self) -> bool {
        self.confidence >= Confidence::Likely && self.edits().next().is_some()
    }

    /// Whether it is settled, so that a later round need not look at it again.
    pub fn is_final(&self) -> bool {
        self.confidence >= Confidence::Likely
    }

    pub fn edits(&self) -> impl Iterator<Item = &Edit> {
        self.candidates.iter().take(1).flat_map(|best| &best.candidate.edits)
    }
}

/// Something that only one cause can explain or change.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Exclusive {
    Finding(FindingKey),
    LostChain(usize),
    Field(u64),
}

impl Scored {
    pub fn new(
        context: &CauseContext,
        candidate: Candidate,
        vanished: Vec<FindingKey>,
        recovers: RunSet,
    ) -> Self {
        let worth = |is_serious| if is_serious { SERIOUS } else { SLIGHT };
        let of_findings: i32 =
            vanished.iter().map(|key| worth(key.code.info().severity == Severity::Error)).sum();
        let of_chain = |index: usize| {
            let chain = &context.lost_chains[index];
            let is_whole =
                chain.blocks.runs().all(|run| recovers.within(run.clone()).next() == Some(run));
            worth(!chain.is_blank || context.volume.conventions().leaks == Leaks::Damage)
                / if is_whole { 1 } else { 2 }
        };
        let of_blocks: i32 = context.lost_chains_in(&recovers).into_iter().map(of_chain).sum();
        let score = of_findings + of_blocks + candidate.evidence;
        Self { score, candidate, vanished, recovers, leaves_errors: true }
    }

    /// Scores a candidate by the findings that it is expected to remove, without trying it.
    pub fn as_predicted(context: &CauseContext, candidate: Candidate) -> Self {
        let (explains, recovers) = (candidate.explains.clone(), candidate.recovers.clone());
        Self::new(context, candidate, explains, recovers)
    }

    pub fn explains_something(&self) -> bool {
        !self.vanished.is_empty() || !self.recovers.is_empty()
    }

    fn exclusives(&self, context: &CauseContext) -> Vec<Exclusive> {
        let fields = self.candidate.edits.iter().map(|edit| Exclusive::Field(edit.offset));
        let chains = context.lost_chains_in(&self.recovers).into_iter().map(Exclusive::LostChain);
        self.vanished.iter().copied().map(Exclusive::Finding).chain(chains).chain(fields).collect()
    }
}

pub(super) fn best_of(context: &CauseContext, mut scored: Vec<Scored>) -> Vec<Choice> {
    // A candidate has to explain more errors than it brings to light.
    scored
        .retain(|one| one.explains_something() && one.score + 3 * SLIGHT > one.candidate.evidence);
    let entries: Vec<_> = scored.iter().map(|one| (one.score, one.exclusives(context))).collect();
    let ranked =
        rank(&entries, |one, other| scored[one].candidate.edits == scored[other].candidate.edits);
    let mut scored: Vec<Option<Scored>> = scored.into_iter().map(Some).collect();
    let choose = |Ranked { winner, rivals, lead }| {
        let shown = [winner].into_iter().chain(rivals.into_iter().take(MOST_RIVALS));
        let candidates: Vec<Scored> = shown.filter_map(|index| scored[index].take()).collect();
        let confidence = confidence_with(candidates.first()?.candidate.confidence, lead);
        Some(Choice { candidates, confidence })
    };
    ranked.into_iter().filter_map(choose).collect()
}

/// `lead` is how far a candidate is ahead of the next one that also works.
fn confidence_with(own: Confidence, lead: Option<i32>) -> Confidence {
    own.min(match lead {
        Some(..MARGIN) => Confidence::Possible,
        Some(..DECISIVE_LEAD) => Confidence::Likely,
        _ => Confidence::Forced,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_that_only_leads_is_likely_and_one_that_ties_is_not_applied() {
        use Confidence::*;
        let leads = [Some(0), Some(MARGIN), Some(DECISIVE_LEAD), None];
        let found = leads.map(|lead| confidence_with(ForcedIfAlone, lead));
        assert_eq!(found, [Possible, Likely, ForcedIfAlone, ForcedIfAlone]);
        assert_eq!(confidence_with(Possible, None), Possible);
    }
}
