//! Choosing among candidates that exclude each other. It knows only their scores and what they share.
//!
//! 1. The candidate with the highest score wins. All that share a finding, a field or lost blocks
//!    with it are out.
//! 2. Those of them that score nearly as well are its rivals. What a rival would explain is in doubt
//!    too, so all that share something with a rival are out as well.
//! 3. The same is done with those that are left.

use std::cmp::Reverse;
use std::hash::Hash;

use foldhash::HashMap;

/// A candidate that is less than this behind the winner is a rival.
pub(super) const MARGIN: i32 = 20;

#[derive(Debug, PartialEq, Eq)]
pub(super) struct Ranked {
    /// An index into the candidates, as each rival is.
    pub winner: usize,
    pub rivals: Vec<usize>,
    /// How far it is ahead of the next, if it had any competition.
    pub lead: Option<i32>,
}

/// Each candidate is a score, and a list of things that it alone may claim. `are_same` says that
/// two candidates would give the same result, so that neither casts doubt on the other.
pub(super) fn rank<K: Copy + Eq + Hash>(
    candidates: &[(i32, Vec<K>)],
    are_same: impl Fn(usize, usize) -> bool,
) -> Vec<Ranked> {
    let score = |index: usize| candidates[index].0;
    let mut order: Vec<usize> = (0..candidates.len()).collect();
    order.sort_by_key(|index| Reverse(score(*index)));
    let mut wanted_by = HashMap::<K, Vec<usize>>::default();
    for &index in &order {
        candidates[index].1.iter().for_each(|key| wanted_by.entry(*key).or_default().push(index));
    }
    let mut is_out = vec![false; candidates.len()];
    let mut ranked = Vec::new();
    for winner in order {
        if std::mem::replace(&mut is_out[winner], true) {
            continue;
        }
        let mut exclude_competitors = |index: usize| {
            let keys = candidates[index].1.iter();
            let mut others: Vec<usize> =
                keys.filter_map(|key| wanted_by.remove(key)).flatten().collect();
            others.retain(|other| !std::mem::replace(&mut is_out[*other], true));
            others.sort_by_key(|other| (Reverse(score(*other)), *other));
            others
        };
        let mut rivals = exclude_competitors(winner);
        rivals.retain(|other| !are_same(winner, *other));
        let lead = rivals.first().map(|next| score(winner) - score(*next));
        rivals.retain(|other| score(winner) - score(*other) < MARGIN);
        rivals.iter().for_each(|rival| drop(exclude_competitors(*rival)));
        ranked.push(Ranked { winner, rivals, lead });
    }
    ranked
}

#[cfg(test)]
mod tests {
    use super::*;

    fn winners(candidates: &[(i32, &str)]) -> Vec<(usize, Vec<usize>, Option<i32>)> {
        let candidates: Vec<_> =
            candidates.iter().map(|(score, keys)| (*score, keys.chars().collect())).collect();
        let ranked = rank(&candidates, |_, _| false);
        ranked.into_iter().map(|Ranked { winner, rivals, lead }| (winner, rivals, lead)).collect()
    }

    #[test]
    fn candidates_that_share_nothing_all_win() {
        assert_eq!(winners(&[(40, "a"), (80, "b")]), [(1, vec![], None), (0, vec![], None)]);
    }

    #[test]
    fn only_a_close_competitor_is_a_rival() {
        assert_eq!(winners(&[(80, "a"), (60, "a")]), [(0, vec![], Some(20))]);
        assert_eq!(winners(&[(80, "a"), (61, "a")]), [(0, vec![1], Some(19))]);
    }

    #[test]
    fn a_tie_between_two_tails_leaves_the_other_file_undecided_too() {
        // Files 1 and 2 could each take tail x or y.
        assert_eq!(
            winners(&[(80, "1x"), (80, "1y"), (80, "2x"), (80, "2y")]),
            [(0, vec![1, 2], Some(0))]
        );
    }

    #[test]
    fn a_candidate_with_the_same_result_is_no_rival() {
        let ranked = rank(&[(80, vec!['a']), (80, vec!['a'])], |_, _| true);
        assert_eq!(ranked, [Ranked { winner: 0, rivals: vec![], lead: None }]);
    }
}
