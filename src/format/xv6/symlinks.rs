//! Reads and writes a symlink's target. Each student of the lab chooses how to store it, so several
//! forms are read.

/// The kernel's MAXPATH.
pub const STORED_LEN: usize = 128;

/// Padded with zeros, which is the one form that every kernel tried would follow.
pub fn encode(target: &[u8]) -> Vec<u8> {
    let mut content = target.to_vec();
    content.resize(STORED_LEN.max(target.len()), 0);
    content
}

pub fn decode(content: &[u8]) -> &[u8] {
    let before_nul = |bytes: &[u8]| bytes.iter().position(|byte| *byte == 0).unwrap_or(bytes.len());
    if let Some((length, rest)) = content.split_first_chunk() {
        let length = u32::from_le_bytes(*length) as usize;
        // A padded target of one letter also starts with a small number, but no text follows that.
        if length > 0 && before_nul(rest) == length && rest.len() - length <= 1 {
            return &rest[..length];
        }
    }
    &content[..before_nul(content)]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_known_form_gives_its_target() {
        for content in
            [&b"/a/b"[..], b"/a/b\0junk", b"\x04\0\0\0/a/b", b"\x04\0\0\0/a/b\0", &encode(b"/a/b")]
        {
            assert_eq!(decode(content), b"/a/b");
        }
    }

    #[test]
    fn a_letter_that_could_be_the_length_is_still_the_target() {
        assert_eq!(decode(&encode(b"|")), b"|");
        assert_eq!(decode(&encode(b"{")), b"{");
    }
}
