//! Images built to exhaust a reader.

use super::exercise::FuzzedImage;
use super::sample::{self, Disk};
use crate::device::Device;
use crate::error::ErrorKind;
use crate::format::{MAX_DEPTH, NewImageRequest};
use crate::volume::{IfTaken, NewNode, NodeId, Volume};

/// A LARD image whose inode n has sector n, to be filled in by hand.
struct HostileLard {
    disk: Disk,
    imap: u64,
    dpool: u64,
}

impl HostileLard {
    fn new(inodes: u32) -> Self {
        let request = NewImageRequest {
            size: Some(u64::from(inodes) * 560 + 8192),
            inodes: Some(inodes),
            ..NewImageRequest::default()
        };
        let disk = sample::empty("lard".parse().unwrap(), request);
        let volume = sample::open(disk.clone());
        Self {
            imap: volume.codec.mark_offset(crate::format::Block(0)),
            dpool: volume.geometry().origin,
            disk,
        }
    }

    fn inode(&self, number: u32, mode: u32, size: u32, first: u32) {
        let inode = [mode << 16 | 2, 0, 0, 0, 0, 0, size, first].map(u32::to_be_bytes).concat();
        self.disk.write_at(512 + u64::from(number) * 32, &inode).unwrap();
    }

    fn link(&self, sector: u32, next: i32) {
        self.disk.write_at(self.imap + u64::from(sector) * 4, &next.to_be_bytes()).unwrap();
    }

    fn directory(&self, number: u32, children: &[u32]) {
        let entries = [(&b"."[..], number), (b"..", number.saturating_sub(1))]
            .into_iter()
            .chain(b"abcdefghijklmn".chunks(1).zip(children.iter().copied()));
        let bytes: Vec<u8> = entries
            .flat_map(|(name, target)| {
                [&target.to_be_bytes(), name, &[0; 28][name.len()..]].concat()
            })
            .collect();
        self.disk.write_at(self.dpool + u64::from(number) * 512, &bytes).unwrap();
        self.inode(number, 0o20755, bytes.len() as u32, number);
        self.link(number, -2);
    }

    fn codes(&self) -> Vec<&'static str> {
        sample::check(&self.disk).findings().iter().map(|finding| finding.code()).collect()
    }
}

#[test]
fn nesting_past_the_limit_is_refused_and_left_alone() {
    let image = HostileLard::new(100_001);
    (0..100_000).for_each(|number| image.directory(number, &[number + 1]));
    image.directory(0, &[1, 100_000]);
    image.inode(100_000, 0o10644, 0, u32::MAX);
    assert_eq!(image.codes(), ["too-deep"]);
    assert!(
        sample::contents(&image.disk).contains_key(&b"/b"[..]),
        "the deep tree hid a healthy file"
    );
    assert!(!FuzzedImage(image.disk).repair());
}

#[test]
fn a_volume_makes_nothing_deeper_than_the_limit() {
    let disk = HostileLard::new(MAX_DEPTH + 100).disk;
    let mut volume = sample::open(disk.clone());
    let mkdir = |volume: &mut Volume, parent, name: &[u8]| {
        volume
            .transact(|volume| volume.create(parent, name, NewNode::Directory, Default::default()))
    };
    let deepest =
        (0..MAX_DEPTH).fold(NodeId::ROOT, |parent, _| mkdir(&mut volume, parent, b"d").unwrap());
    assert_eq!(mkdir(&mut volume, deepest, b"d").unwrap_err().kind(), ErrorKind::NameTooLong);
    let other = mkdir(&mut volume, NodeId::ROOT, b"other").unwrap();
    let moved = volume
        .transact(|volume| volume.rename((NodeId::ROOT, b"d"), (other, b"d"), IfTaken::Refuse));
    assert_eq!(moved.unwrap_err().kind(), ErrorKind::NameTooLong);
    assert_eq!(sample::check(&disk).findings(), []);
}

#[test]
fn a_directory_reached_many_times_is_walked_once() {
    let image = HostileLard::new(100);
    (0..60).for_each(|number| image.directory(number, &[number + 1; 14]));
    image.directory(60, &[0, 60]);
    assert_eq!(sample::contents(&image.disk).len(), 60);
    assert!(FuzzedImage(image.disk).repair());
}

#[test]
fn files_that_all_share_one_long_chain_end_the_check() {
    let image = HostileLard::new(20_000);
    (1..20_000).for_each(|sector| {
        image.link(sector, if sector == 19_999 { -2 } else { sector as i32 + 1 })
    });
    (1..20_000).for_each(|number| image.inode(number, 0o10644, 19_999 * 512, 1));
    assert!(image.codes().contains(&"too-much-damage"));
    assert!(!FuzzedImage(image.disk).repair());
}

#[test]
fn an_impossible_superblock_is_mended_or_else_an_error_that_says_so() {
    let cases: [(u64, u32, ErrorKind); 5] = [
        (8, 0, ErrorKind::Damaged),
        (8, 513, ErrorKind::Damaged),
        (8, 1 << 16, ErrorKind::CutShort),
        (16, 70, ErrorKind::Damaged),
        (24, u32::MAX, ErrorKind::CutShort),
    ];
    for (offset, value, kind) in cases {
        let disk = sample::sample("lard".parse().unwrap());
        let sound = disk.snapshot();
        disk.write_at(offset, &value.to_be_bytes()).unwrap();
        let fixed = disk.snapshot();
        assert_eq!(sample::repair(fixed.clone()).unwrap().found().causes()[0].offset(), offset);
        assert!(fixed.same_as(&sound));
        // Without the root, nothing shows what the superblock should be.
        disk.write_at(512, &[0; 32]).unwrap();
        assert_eq!(
            Volume::open(disk, None).err().map(|error| error.kind()),
            Some(kind),
            "{value} at {offset}"
        );
    }
}

#[test]
fn a_triply_indirect_pointer_that_leads_to_itself_is_followed_only_so_far() {
    let format = "xv6:riscv,bsize=4096,direct=10,indirect=1+2+3".parse().unwrap();
    let disk = sample::empty(format, NewImageRequest::default());
    let root =
        sample::open_as(disk.clone(), Some(format)).codec.record_offset(crate::format::Address(1));
    disk.write_at(100 * 4096, &100u32.to_le_bytes().repeat(1024)).unwrap();
    disk.write_at(root + 60, &100u32.to_le_bytes()).unwrap();
    assert!(
        crate::check::survey(&sample::open_as(disk.clone(), Some(format))).unwrap().errors() > 0
    );
    // Without the layout it is read as a doubly indirect pointer, and is reported all the same.
    assert!(sample::inspect(&disk).unwrap().survey.errors() > 0);
}

#[test]
fn xv6_inodes_that_all_lead_into_one_huge_tree_exhaust_the_budget() {
    let request = || NewImageRequest {
        size: Some(8 << 20),
        inodes: Some(65_536),
        ..NewImageRequest::default()
    };
    for (size, first_pointer_is_bad) in [(67_382_272, false), (0, false), (0, true)] {
        let disk = sample::empty("xv6:lab".parse().unwrap(), request());
        let volume = sample::open(disk.clone());
        let block = volume.geometry().blocks.start + 1;
        let numbers =
            |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
        disk.write_at(u64::from(block) * 1024, &numbers(&[block; 256])).unwrap();
        let mut inode = [block; 16];
        inode[..4].copy_from_slice(&[
            2,
            1 << 16,
            size,
            if first_pointer_is_bad { 1 } else { block },
        ]);
        let start = volume.codec.record_offset(crate::format::Address(2));
        disk.write_at(start, &numbers(&inode).repeat(65_534)).unwrap();
        let volume = sample::open_as(disk.clone(), "xv6:lab".parse().ok());
        let survey = crate::check::survey(&volume).unwrap();
        assert!(survey.abandoned && survey.nodes.len() < 10);
        FuzzedImage(disk).detect();
    }
}
