//! Images that we never write: other dialects and revisions, relatives, and things that are none.
//! Each is laid out here byte by byte, so these tests do not lean on our own encoders.

use super::sample::{self, Disk, make, noise, put};
use crate::check::RepairOptions;
use crate::device::Device;
use crate::error::{Error, ErrorKind};
use crate::format::Format;
use crate::volume::{NewNode, Volume};

const CS1550_LEN: u64 = 5 << 20;

fn blank(len: u64) -> Disk {
    let disk = Disk::default();
    disk.set_len(len).unwrap();
    disk
}

fn poke(disk: &Disk, offset: u64, bytes: &[u8]) {
    disk.write_at(offset, bytes).unwrap();
}

fn refusal(disk: &Disk) -> Error {
    Volume::open(disk.clone(), None).err().expect("the image opened")
}

/// `/d/f.txt` of 600 bytes: the directory in block `first`, and the file from the next block on.
fn cs1550_tree(first: u64, unit: u64) -> Disk {
    let disk = blank(CS1550_LEN);
    poke(
        &disk,
        0,
        &[&1u32.to_le_bytes()[..], b"d\0junk\0\0\0", &(first * unit).to_le_bytes()].concat(),
    );
    poke(
        &disk,
        first * 512,
        &[
            &1u32.to_le_bytes()[..],
            b"f\0\0\0\0\0\0\0\0txt\0",
            &600u64.to_le_bytes(),
            &((first + 1) * unit).to_le_bytes(),
        ]
        .concat(),
    );
    disk
}

/// Letter, first block, pointer unit, end value, and the free-space record's offset and bytes.
type DialectRow = (char, u64, u64, i64, u64, &'static [u8]);

const DIALECTS: [DialectRow; 8] = [
    ('A', 1, 1, 0, 5241344, &[0b111]),
    ('B', 1, 1, 0, 5242879, &[0b1110]),
    ('C', 1, 512, 0, 5232640, &[0, 1, 1, 1]),
    ('D', 6, 1, 0, 518, &[1, 1, 1]),
    ('E', 1, 1, -1, 5242368, &[4]),
    ('F', 2, 512, 0, 512, &[0, 10]),
    ('G', 1, 1, -1, 5242368, &[1, 1, 1, 1]),
    ('?', 1, 1, 0, 5000000, &[7]),
];

fn dialect_image(letter: char) -> Disk {
    let (_, first, unit, end, offset, record) =
        DIALECTS.into_iter().find(|dialect| dialect.0 == letter).unwrap();
    let disk = cs1550_tree(first, unit);
    let content = noise(1, 600);
    poke(
        &disk,
        (first + 1) * 512,
        &[&((first + 2) * unit).to_le_bytes(), &content[..504]].concat(),
    );
    poke(&disk, (first + 2) * 512, &[&end.to_le_bytes(), &content[504..]].concat());
    poke(&disk, offset, record);
    disk
}

#[test]
fn each_cs1550_dialect_is_read_and_is_written_in_its_own_way() {
    for letter in 'A'..='G' {
        let disk = dialect_image(letter);
        let mut volume = sample::open(disk.clone());
        let written = volume.transact(|volume| {
            let file = volume.resolve(b"/d/f.txt")?;
            volume.write(file, 600, &noise(2, 700))?;
            make(volume, "/e", NewNode::Directory)?;
            put(volume, "/e/gone", &noise(3, 900))
        });
        written.unwrap();
        volume
            .transact(|volume| {
                volume
                    .resolve_parent(b"/e/gone")
                    .and_then(|(parent, name)| volume.unlink(parent, name))
            })
            .unwrap();
        assert_eq!(
            sample::open(disk.clone()).exact_format(),
            format!("cs1550:{letter}").parse().unwrap()
        );
        assert_eq!(sample::check(&disk).findings(), [], "{letter}");
        assert_eq!(
            sample::contents(&disk)[&b"/d/f.txt"[..]].1,
            [noise(1, 600), noise(2, 700)].concat()
        );
    }
}

#[test]
fn a_dialect_is_never_written_past_its_record() {
    for (letter, free_blocks) in [('D', 2048 - 9), ('G', 18 - 4)] {
        let mut volume = sample::open(dialect_image(letter));
        let mut write =
            |blocks: usize| volume.transact(|volume| put(volume, "/d/big", &vec![1; blocks * 504]));
        assert_eq!(write(free_blocks + 1).unwrap_err().kind(), ErrorKind::NoSpace);
        write(free_blocks).unwrap();
    }
}

#[test]
fn unknown_bookkeeping_is_readable_with_a_warning() {
    let disk = dialect_image('?');
    let report = sample::check(&disk);
    assert!(report.is_clean() && report.findings()[0].code() == "unknown-bookkeeping");
    assert_eq!(sample::contents(&disk)[&b"/d/f.txt"[..]].1, noise(1, 600));
    assert_eq!(
        sample::open(disk).transact(|volume| put(volume, "/d/x", b"")).unwrap_err().kind(),
        ErrorKind::ReadOnly
    );
}

#[test]
fn cs1550_editions_that_we_cannot_read_are_refused_by_name() {
    let text = b"some text of a file, ".repeat(30);
    let number = |value: i64| value.to_le_bytes();
    let size_of_f = (529, number(100).to_vec());
    let relatives = [
        ("inode block", vec![(1024, [number(0xffff_ffff), number(2), number(3)].concat())]),
        ("do not lead to its data", vec![(9216, text[..600].to_vec())]),
        (
            "16 bytes before",
            vec![size_of_f, (1024, [&number(100), &number(-1), &text[..100]].concat())],
        ),
    ];
    for (name, pokes) in relatives {
        let disk = cs1550_tree(1, 1);
        pokes.iter().for_each(|(offset, bytes)| poke(&disk, *offset, bytes));
        let error = refusal(&disk);
        assert!(
            error.kind() == ErrorKind::Unsupported && error.message().contains(name),
            "{name}: {error}"
        );
    }
}

#[test]
fn the_early_fisopfs_layout_is_read_and_written_with_either_addressing() {
    for scale in [256, 1] {
        let disk = blank(41_918_464);
        let data = 57344;
        poke(&disk, 0, &[0b1111]);
        poke(&disk, 4096, &[0b111]);
        for (number, mode, pointer, entry) in [
            (1u32, 0o40755u32, 0u32, &b"\x02\0\0\0d"[..]),
            (2, 0o40755, 1, b"\x03\0\0\0f"),
            (3, 0o100644, 2, b"hello"),
        ] {
            let inode = 8192 + 256 * u64::from(number);
            let is_directory = number < 3;
            poke(&disk, inode, &[number, mode, 5, 0, 1].map(u32::to_le_bytes).concat());
            poke(&disk, inode + 48, &pointer.to_le_bytes());
            poke(
                &disk,
                inode + 248,
                &[is_directory.into(), (number - 1).max(1)].map(u32::to_le_bytes).concat(),
            );
            poke(
                &disk,
                data + 4096 * u64::from(pointer) * if is_directory { scale } else { 1 },
                entry,
            );
        }
        let mut volume = sample::open(disk.clone());
        volume
            .transact(|volume| {
                make(volume, "/e", NewNode::Directory)
                    .and_then(|()| put(volume, "/e/max", &noise(1, 204_800)))
            })
            .unwrap();
        let found = sample::contents(&disk);
        assert_eq!(
            (&found[&b"/d/f"[..]].1[..], &found[&b"/e/max"[..]].1),
            (&b"hello"[..], &noise(1, 204_800))
        );
        assert_eq!(sample::check(&disk).findings(), []);
    }
}

#[test]
fn a_cs518_file_reaches_the_end_of_double_indirection() {
    let disk = sample::empty("cs518".parse().unwrap(), Default::default());
    let content = noise(1, 16_850_944);
    sample::open(disk.clone()).transact(|volume| put(volume, "/max", &content)).unwrap();
    let word = |offset: u64| {
        let mut bytes = [0; 4];
        disk.read_at(offset, &mut bytes).unwrap();
        u64::from(u32::from_le_bytes(bytes))
    };
    for block in [144, 271, 272, 16527, 16528, 32911] {
        let pooled = block - 144;
        let leaf = word(512 * word(640 + 112 + 4 * (pooled / 16384)) + 4 * (pooled / 128 % 128));
        let start = 512 * word(512 * leaf + 4 * (pooled % 128));
        assert_eq!(word(start).to_le_bytes()[..4], content[block as usize * 512..][..4]);
    }
    assert_eq!(sample::check(&disk).findings(), []);
}

#[test]
fn other_data_is_never_taken_for_an_image() {
    for len in [0, 1, 511, 36880, 368_640, 1_190_400, CS1550_LEN, 41_918_464] {
        for (pattern, start) in [
            (noise(len, 65536), 0),
            (b"plain text\n".repeat(6000), 0),
            (vec![0xff; 65536], 0),
            (noise(len, 65536), 4096),
        ] {
            let disk = blank(len);
            for offset in (start..len).step_by(pattern.len()).take(90) {
                poke(&disk, offset, &pattern[..pattern.len().min((len - offset) as usize)]);
            }
            assert_eq!(refusal(&disk).kind(), ErrorKind::NotAnImage, "{len} bytes from {start}");
            // Naming a format, as fsck.FORMAT does, must not let a repair loose on the data.
            for forced in Format::all() {
                let copy = disk.snapshot();
                let options = RepairOptions { forced: Some(forced), ..RepairOptions::default() };
                let _ = sample::repair_with(copy.clone(), options);
                assert!(copy.same_as(&disk), "{forced} repaired {len} bytes from {start}");
            }
        }
    }
}

#[test]
fn one_format_is_never_taken_for_another() {
    for format in Format::all() {
        for len in [None, Some(CS1550_LEN), Some(41_918_464)] {
            let disk = sample::sample(format);
            len.into_iter().for_each(|len| disk.set_len(len).unwrap());
            for forced in [None].into_iter().chain(Format::all().map(Some)) {
                let opened = Volume::open(disk.clone(), forced).ok().map(|volume| volume.format);
                assert!(
                    opened.is_none_or(|opened| opened == format),
                    "{format} at {len:?} opened as {opened:?}, forced {forced:?}"
                );
                assert!(
                    opened.is_some()
                        || len.is_some()
                        || forced.is_some_and(|forced| forced != format)
                );
            }
        }
    }
}

#[test]
fn one_bad_pointer_does_not_change_the_unit() {
    let disk = dialect_image('C');
    let written =
        sample::open(disk.clone()).transact(|volume| make(volume, "/e", NewNode::Directory));
    written.unwrap();
    poke(&disk, 30, &[1]);
    assert!(!sample::check(&disk).is_clean());
    assert_eq!(sample::contents(&disk)[&b"/d/f.txt"[..]].1, noise(1, 600));
}

#[test]
fn an_image_with_a_ruined_magic_or_root_is_known_by_the_rest_and_is_damaged() {
    let ruins: [(&str, u64, usize); 12] = [
        ("sfs", 0, 64),
        ("sfs", 0, 4112),
        ("sfs:old", 0, 16),
        ("lard", 0, 8),
        ("lard", 0, 512),
        ("lard", 20, 4),
        ("lard", 512, 32),
        ("cs518", 0, 512),
        ("cs518", 512, 128),
        ("fisopfs", 8448, 256),
        ("cs1550:a", 0, 512),
        ("cs1550:f", 0, 512),
    ];
    for (name, offset, len) in ruins {
        for junk in [vec![0; len], noise(3, len)] {
            let format: Format = name.parse().unwrap();
            let disk = sample::sample(format);
            let original = sample::contents(&disk);
            poke(&disk, offset, &junk);
            let what = format!("{name}, {len} bytes from {offset}, starting {}", junk[0]);
            let volume =
                Volume::open(disk.clone(), None).unwrap_or_else(|error| panic!("{what}: {error}"));
            assert_eq!(volume.format.name(), format.name(), "{what}");
            assert!(!sample::check(&disk).is_clean(), "{what}");
            let repair = sample::repair(disk.clone()).unwrap();
            assert!(repair.remaining().is_clean(), "{what}: {:?}", repair.obstacle());
            let found = sample::contents(&disk);
            assert!(
                found.values().any(|content| *content == original[&b"/b/large.bin"[..]]),
                "{what}"
            );
        }
    }
}
