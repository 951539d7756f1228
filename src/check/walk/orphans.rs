//! The last step of the walk: the inodes that are in use, and that no directory entry has led to.

use foldhash::HashSet;

use super::{Decoded, Walker};
use crate::check::survey::{Subject, SurveyedNode};
use crate::error::Result;
use crate::finding::{Code, Flaw};
use crate::format::{Address, Record, RunSet};
use crate::text::{count, is_dot};
use crate::volume::Volume;

impl Walker<'_> {
    pub(super) fn walk_orphans(&mut self, live: &RunSet) -> Result<()> {
        let Volume { codec, store, .. } = self.volume;
        let unseen = live
            .runs()
            .flatten()
            .map(Address)
            .filter(|address| !self.survey.by_address.contains_key(address));
        let mut orphans: Vec<Address> = unseen.collect();
        // An orphan that another lists is walked last, so each lost tree is reported once, by its top.
        let mut listed = HashSet::default();
        for &address in &orphans {
            if !self.survey.abandoned
                && self.volume.record_at(address).is_ok_and(|record| record.is_dir())
                && let Some(Decoded { record, block_map, .. }) = self.load(address)?
            {
                codec.read_slots(
                    store,
                    &record,
                    &block_map.data,
                    0..record.slots,
                    |_, _, entry| {
                        listed.extend(
                            entry.filter(|entry| !is_dot(&entry.name)).map(|entry| entry.target),
                        );
                    },
                )?;
            }
        }
        orphans.sort_by_cached_key(|address| {
            let is_file = !self.volume.record_at(*address).is_ok_and(|record| record.is_dir());
            (listed.contains(address), is_file)
        });
        for address in orphans {
            if self.survey.abandoned || self.survey.by_address.contains_key(&address) {
                continue;
            }
            let Some(mut decoded) = self.load(address)? else { continue };
            let Record { kind, size, .. } = decoded.record;
            let found = format!("none for inode {}, a {} of size {size}", address.0, kind.name());
            let orphan = Flaw::new(Code::Orphan, codec.record_offset(address), "a name", found);
            if !decoded.flaws.is_empty() && (size == 0 || decoded.block_map.fault.is_some()) {
                self.survey.report(Subject::BrokenInode(address), decoded.flaws.swap_remove(0));
            } else {
                let top = self.walk_tree(decoded, false)?;
                let SurveyedNode { record, block_map, .. } = &self.survey[top];
                let was_removed = self.volume.conventions().outlives_unlink
                    && record.links == 0
                    && block_map.fault.is_none()
                    && self.survey.entries(top).next().is_none();
                let code = if was_removed { Code::Unlinked } else { Code::Orphan };
                let (what, right) = if was_removed {
                    ("has no name and no links, but was never freed", "be free")
                } else {
                    ("is in use, but no directory entry names it", "have a name, or be free")
                };
                let flaw = Flaw { code, ..orphan }.worded(format!(
                    "this {} of {} {what} (inode at {:#x}); it should {right}",
                    kind.name(),
                    count(size, "byte"),
                    codec.record_offset(address)
                ));
                self.survey.report(Subject::Node(top), flaw);
            }
        }
        Ok(())
    }
}
