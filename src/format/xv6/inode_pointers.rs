//! The pointers of an xv6 layout, for a caller that finds them out one by one.

use super::disk_layout::DEEPEST;
use super::words::RequestedLayout;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InodePointers(RequestedLayout);

impl InodePointers {
    pub fn of(variant: Option<&str>) -> Option<Self> {
        RequestedLayout::parse(variant).ok().map(Self)
    }

    pub fn variant(&self) -> String {
        self.0.spell()
    }

    pub fn block_size(&self) -> u64 {
        self.0.layout.block_size
    }

    /// The content blocks beneath one pointer of this depth. A direct pointer has depth 0.
    pub fn reach(&self, depth: usize) -> u64 {
        self.0.layout.reach(depth)
    }

    /// For each pointer, its depth and the first of a file's blocks that lie beneath it.
    pub fn starts(&self) -> impl Iterator<Item = (usize, u64)> {
        self.0.layout.inode.depths().scan(0, |next, depth| {
            *next += self.reach(depth);
            Some((depth, *next - self.reach(depth)))
        })
    }

    /// The blocks of the largest file.
    pub fn blocks(&self) -> u64 {
        self.0.layout.inode.depths().map(|depth| self.reach(depth)).sum()
    }

    /// With only the pointers that a file of so many blocks uses.
    pub fn used_by(self, blocks: u64) -> Self {
        let mut used = self;
        used.0.layout.inode.pointers = [0; DEEPEST + 1];
        for (depth, _) in self.starts().take_while(|(_, start)| *start < blocks.max(1)) {
            used.0.layout.inode.pointers[depth] += 1;
        }
        used
    }

    /// None if the inode has no room for it, or has a deeper one already.
    pub fn with_pointer(mut self, depth: usize) -> Option<Self> {
        let inode = &mut self.0.layout.inode;
        (depth <= DEEPEST && inode.depths().all(|own| own <= depth)).then_some(())?;
        *inode = inode.with_pointer(depth);
        inode.check().is_ok().then_some(self)
    }

    /// With the fewest further pointers that make the largest file just so many blocks.
    pub fn completed_to(self, blocks: u64) -> Option<Self> {
        let rest = blocks.checked_sub(self.blocks())?;
        (0..=DEEPEST).try_fold(self, |pointers, depth| {
            let left = if depth == DEEPEST { rest } else { rest % self.reach(depth + 1) };
            (0..left / self.reach(depth)).try_fold(pointers, |own, _| own.with_pointer(depth))
        })
    }

    pub fn with_symlinks(mut self) -> Self {
        self.0.layout.symlinks = true;
        self
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_largest_file_gives_the_pointers_that_no_file_shows() {
        let seen = InodePointers::of(Some("x86,direct=10,indirect=1+2")).unwrap().used_by(40);
        assert_eq!(seen.variant(), "x86,direct=10,indirect=1");
        let all = seen.completed_to(10 + 128 + 128 * 128 + 128 * 128 * 128).unwrap();
        assert_eq!(all.variant(), "x86,direct=10,indirect=1+2+3");
        assert_eq!(all.starts().last(), Some((3, 16_522)));
        assert_eq!(seen.completed_to(139), None, "a direct pointer cannot follow an indirect one");
        assert_eq!(seen.completed_to(10 + 4 * 128), None, "the inode has room for two more");
    }
}
