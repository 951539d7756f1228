//! Whether a node fits between the nodes of the entries beside a slot.
//!
//! Slots and inodes are both allocated in rising order, so their numbers mostly rise together, in
//! small steps.

use crate::check::survey::{NodeIx, SlotIx, SlotRole, Survey};
use crate::volume::Volume;

/// Outweighs any distance between two keys.
pub const OUT_OF_ORDER: i64 = 1 << 35;
/// With fewer steps than this, no step counts as the usual one.
const FEWEST_STEPS: usize = 3;

/// The number that rises as nodes are made: the inode, or else the first block.
pub fn key(volume: &Volume, survey: &Survey, node: NodeIx) -> u32 {
    if volume.has_inodes() {
        survey[node].record.address.0
    } else {
        survey[node].block_map.data.first().map_or(0, |block| block.0)
    }
}

/// The keys of the nearest entries on each side of a slot. Before the first is its directory.
pub struct SlotNeighbours {
    pub before: u32,
    after: Option<u32>,
}

impl SlotNeighbours {
    /// `twin` is the node that the slot names now, and the key to assume for its other names.
    pub fn new(
        volume: &Volume,
        survey: &Survey,
        slot: SlotIx,
        twin: Option<(NodeIx, u32)>,
    ) -> Self {
        let key_at = |step: i32| {
            let beside = &survey[survey.slot_beside(slot, step)?];
            let named = survey.node_at(beside.target)?;
            match twin {
                _ if beside.role == SlotRole::Dot => None,
                Some((twin, key)) if named == twin => Some(key),
                // A hard link was made later than its inode, so it says nothing about order.
                _ if survey[named].names != 1 => None,
                _ => Some(key(volume, survey, named)).filter(|key| *key > 0),
            }
        };
        let before = (-4..0).rev().find_map(key_at);
        let before = before.unwrap_or(key(volume, survey, survey[slot].directory));
        Self { before, after: (1..=4).find_map(key_at) }
    }

    fn steps(&self, key: u32) -> impl Iterator<Item = i64> {
        let to_next = self.after.map(|after| i64::from(after) - i64::from(key));
        [i64::from(key) - i64::from(self.before)].into_iter().chain(to_next)
    }

    /// A penalty: the distance to the nearer neighbour, and far more for each that is out of order.
    pub fn misfit(&self, key: u32) -> i64 {
        self.steps(key).filter(|step| *step < 0).count() as i64 * OUT_OF_ORDER
            + self.steps(key).map(i64::abs).min().unwrap_or(0)
    }

    /// How many of the two are one [usual stride](usual_stride) away from this key.
    pub fn adjacent(&self, key: u32, stride: Option<i64>) -> i32 {
        self.steps(key).filter(|step| Some(*step) == stride).count() as i32
    }
}

/// How far apart the inodes of neighbouring entries are, if that is mostly the same.
pub fn usual_stride(survey: &Survey) -> Option<i64> {
    let slots: Vec<_> =
        survey.slots.iter().filter(|slot| slot.role != SlotRole::Dot).take(256).collect();
    let pairs = slots.windows(2).filter(|pair| pair[0].directory == pair[1].directory);
    let steps: Vec<i64> =
        pairs.map(|pair| i64::from(pair[1].target.0) - i64::from(pair[0].target.0)).collect();
    commonest_step(&steps)
}

fn commonest_step(steps: &[i64]) -> Option<i64> {
    [1, 2].into_iter().find(|stride| {
        let times = steps.iter().filter(|step| *step == stride).count();
        times >= FEWEST_STEPS && 5 * times >= 2 * steps.len()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::fixture::InspectedImage;

    #[test]
    fn an_entry_s_own_inode_fits_its_slot_best() {
        let image = InspectedImage::new("xv6");
        let (volume, survey, file) = (&image.0.volume, &image.0.survey, image.node("/b/large.bin"));
        let neighbours = SlotNeighbours::new(volume, survey, file.via.unwrap(), None);
        let own = file.record.address.0;
        assert_eq!([own, own + 5].map(|key| neighbours.adjacent(key, Some(1))), [2, 0]);
        assert_eq!(neighbours.misfit(own), 1);
        assert!(neighbours.misfit(own + 5) > OUT_OF_ORDER);
    }

    #[test]
    fn the_order_of_inodes_counts_only_where_it_is_a_habit() {
        assert_eq!(commonest_step(&[1, 1, 7, 1, -3]), Some(1));
        // CS518 allocates odd inodes first.
        assert_eq!(commonest_step(&[2, 2, 2]), Some(2));
        assert_eq!(commonest_step(&[1]), None);
        assert_eq!(commonest_step(&[1, 1, 1, 5, 9, -4, 3, 8]), None);
    }
}
