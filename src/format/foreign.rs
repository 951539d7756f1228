//! Recognises files that are not images at all, such as an archive or an ext4 filesystem, so that
//! the error can say what they are.

use crate::device::Store;
use crate::error::{Result, fail};
use crate::unpack::Compression;

const UNPACK: &str = "unpack it first";
const READ_ONLY: &str = "only the tools that read take that; to change it, unpack it first";
const SYSTEM_TOOLS: &str = "this is chalkfs: you may want the system's program of the same name";
const ORIGINAL: &str = "get the original again, in binary mode";

/// Offset, bytes, name and the way out.
const SIGNATURES: &[(u64, &[u8], &str, &str)] = &[
    (0, b"PK\x03\x04", "a zip archive", READ_ONLY),
    (0, b"PK\x05\x06", "a zip archive", READ_ONLY),
    (0, b"\x1f\x9d", "a file from compress", UNPACK),
    (0, b"\x04\x22\x4d\x18", "an lz4 file", UNPACK),
    (0, b"\x02\x21\x4c\x18", "an lz4 file", UNPACK),
    (0, b"LZIP", "an lzip file", UNPACK),
    (0, b"\x5d\0\0", "an lzma file", UNPACK),
    (0, b"\x89LZO\0", "an lzop file", UNPACK),
    (0, b"LRZI", "an lrzip file", UNPACK),
    (0, b"GRZipII", "a grzip file", UNPACK),
    (0, b"7z\xbc\xaf\x27\x1c", "a 7-Zip archive", UNPACK),
    (0, b"Rar!\x1a\x07", "a RAR archive", UNPACK),
    (0, b"07070", "a cpio archive", UNPACK),
    (0, b"!<arch>\n", "an ar archive", UNPACK),
    (0, b"xar!", "a xar archive", UNPACK),
    (
        257,
        b"ustar",
        "a tar archive",
        "make an image from it with chalkfs mkfs -d, or unpack the image that it holds",
    ),
    (0, b"version https://git-lfs", "a Git LFS pointer", "fetch the real file with git lfs pull"),
    (0, b"/annex/objects/", "a git-annex pointer", "fetch the real file with git annex get"),
    (0, b"\x7fELF", "a program", "check the order of the arguments"),
    (
        0,
        b"\0\x05\x16\x07",
        "macOS's metadata for another file",
        "use the one without '._' in its name",
    ),
    (0, b"\xff\xfe", "text in UTF-16, as PowerShell's '>' makes of anything", ORIGINAL),
    (0, b"\xfe\xff", "text in UTF-16", ORIGINAL),
    (0, b"XFSB", "an XFS filesystem", SYSTEM_TOOLS),
    (0, b"hsqs", "a squashfs filesystem", SYSTEM_TOOLS),
    (3, b"NTFS    ", "an NTFS filesystem", SYSTEM_TOOLS),
    (3, b"EXFAT   ", "an exFAT filesystem", SYSTEM_TOOLS),
    (54, b"FAT12   ", "a FAT filesystem", SYSTEM_TOOLS),
    (54, b"FAT16   ", "a FAT filesystem", SYSTEM_TOOLS),
    (82, b"FAT32   ", "a FAT filesystem", SYSTEM_TOOLS),
    (1080, b"\x53\xef", "an ext2, ext3 or ext4 filesystem", SYSTEM_TOOLS),
    (32769, b"CD001", "an ISO 9660 filesystem", SYSTEM_TOOLS),
    (65600, b"_BHRfS_M", "a btrfs filesystem", SYSTEM_TOOLS),
];

fn is_web_page(start: &[u8]) -> bool {
    let text = start.strip_prefix("\u{feff}".as_bytes()).unwrap_or(start);
    let text = text.trim_ascii_start().to_ascii_lowercase();
    let has = |tag: &[u8]| text.windows(tag.len()).any(|bytes| bytes == tag);
    text.starts_with(b"<") && (has(b"<!doctype html") || has(b"<html"))
}

pub(super) fn refuse_foreign(store: &Store) -> Result<()> {
    if let Some(compression) = Compression::of(&store.bytes(0, 8)?) {
        let name = compression.name();
        let program = compression.unpacker();
        fail!(Unsupported, "this is {name} data, not an image; {READ_ONLY}, with {program}");
    }
    for (offset, signature, what, way_out) in SIGNATURES {
        if store.bytes(*offset, signature.len())? == *signature {
            fail!(Unsupported, "this is {what}, not an image; {way_out}");
        }
    }
    if is_web_page(&store.bytes(0, 1024)?) {
        fail!(
            Unsupported,
            "this is a web page, not an image; download the file itself, by its 'raw' link"
        );
    }
    Ok(())
}
