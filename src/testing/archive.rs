//! What must hold for any bytes that claim to be an archive. The fuzzer calls this too.

use std::io::{self, Read};

use crate::error::{Error, Result};
use crate::unpack::{ExpansionLimit, Member, MemberKind, Receiver, Stream, tar};

struct MemberChecker;

impl Receiver for MemberChecker {
    fn take(&mut self, member: Member, data: &mut dyn Read) -> Result<()> {
        if let MemberKind::File { size, parts } = member.kind {
            assert!(parts.is_sorted_by(|one, next| one.end() <= next.offset));
            assert!(parts.last().is_none_or(|last| last.end() <= size));
            let stored: u64 = parts.iter().map(|part| part.len).sum();
            assert!(io::copy(data, &mut io::sink())? <= stored);
        }
        Ok(())
    }

    fn warn(&mut self, warning: Error) {
        assert_printable(&warning);
    }
}

fn assert_printable(error: &Error) {
    assert!(!error.to_string().chars().any(char::is_control), "{error:?}");
}

/// Gives each block that has the magic a right checksum, so that changed headers are still read.
fn with_checksums(input: &[u8]) -> Vec<u8> {
    let mut bytes = input.to_vec();
    for block in bytes.as_chunks_mut().0 {
        let mut header = *tar_core::Header::from_bytes(block);
        if header.as_ustar().magic.starts_with(b"ustar") {
            header.set_checksum();
            *block = *header.as_bytes();
        }
    }
    bytes
}

/// Reads the bytes as a tar and as a zip. Returns whether they are a sound tar.
pub fn read(input: &[u8]) -> bool {
    let expansion_limit = || ExpansionLimit::new(16 << 20, "it is only a test");
    #[cfg(feature = "compression")]
    if crate::unpack::starts_a_zip(input) {
        use std::io::Write;

        let mut file = crate::host::scratch_file().unwrap();
        file.write_all(input).unwrap();
        let zip = crate::unpack::zip::Zip::open(&file, &expansion_limit());
        let _ = zip
            .and_then(|zip| zip.read(&expansion_limit(), &mut MemberChecker))
            .inspect_err(assert_printable);
    }
    let bytes = with_checksums(input);
    let stream = Stream::new(&bytes[..], &expansion_limit());
    stream
        .and_then(|mut stream| tar::read(&mut stream, &mut MemberChecker))
        .inspect_err(assert_printable)
        .is_ok()
}

#[test]
fn a_tar_with_any_bytes_changed_is_read_or_refused() {
    let folder = tempfile::tempdir().unwrap();
    let make = "truncate -s 1M holes; echo end >>holes; ln -s $(seq -s/ 60) link; ln holes hard";
    let mut outcomes = [0, 0];
    for format in ["gnu", "posix --sparse-version=0.1", "posix"] {
        let script = format!("rm -f ./*; {make}; tar -b 1 -S -H {format} -cf - holes link hard");
        let made =
            std::process::Command::new("sh").args(["-c", &script]).current_dir(&folder).output();
        let sample = made.unwrap().stdout;
        assert!(!sample.is_empty() && read(&sample));
        let mut rng = crate::format::SeededRng::new(1);
        for _ in 0..3000 * super::effort() {
            let mut bytes = sample.clone();
            for _ in 0..=rng.below(4) {
                let replacements = b"0179 \n,=-\0\x80\xffxgLKS";
                let at = rng.below(bytes.len() as u32) as usize;
                bytes[at] = replacements[rng.below(replacements.len() as u32) as usize];
            }
            outcomes[usize::from(read(&bytes))] += 1;
        }
    }
    assert!(outcomes.iter().all(|count| *count > 100), "{outcomes:?}");
}
