//! The backslashes that some Windows programs write in a zip's paths.
//!
//! A zip seldom says which code page its names are in. In the East Asian ones a letter has two
//! bytes, and the second may equal a backslash. Such a byte must not split the name.

/// The first byte of a two-byte letter is at least this.
const LEAST_FIRST_BYTE: u8 = 0x81;
/// And its second byte is at least this.
const LEAST_SECOND_BYTE: u8 = 0x40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum CodePage {
    Unknown,
    OneBytePerLetter,
}

impl CodePage {
    /// One name that cannot be split into two-byte letters decides it for the whole zip.
    pub fn learn_from(&mut self, name: &[u8]) {
        if str::from_utf8(name).is_ok() {
            return;
        }
        let mut bytes = name.iter();
        while bytes.any(|byte| *byte >= LEAST_FIRST_BYTE) {
            if bytes.next().is_none_or(|second| *second < LEAST_SECOND_BYTE) {
                *self = Self::OneBytePerLetter;
            }
        }
    }
}

/// As in unzip, a path that has a slash keeps its backslashes.
pub(super) fn with_slashes(path: &[u8], code_page: CodePage) -> Vec<u8> {
    if path.contains(&b'/') {
        return path.to_vec();
    }
    let may_have_pairs = code_page == CodePage::Unknown && str::from_utf8(path).is_err();
    let mut is_second_byte = false;
    let convert = |byte: &u8| {
        let is_separator = *byte == b'\\' && !is_second_byte;
        is_second_byte = may_have_pairs && !is_second_byte && *byte >= LEAST_FIRST_BYTE;
        if is_separator { b'/' } else { *byte }
    };
    path.iter().map(convert).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn converted(path: &[u8], others: &[&[u8]]) -> Vec<u8> {
        let mut code_page = CodePage::Unknown;
        others.iter().chain([&path]).for_each(|name| code_page.learn_from(name));
        with_slashes(path, code_page)
    }

    #[test]
    fn a_backslash_after_a_plain_letter_separates_in_every_code_page() {
        assert_eq!(converted(b"d\\caf\x82", &[]), b"d/caf\x82");
        assert_eq!(converted("é\\f".as_bytes(), &[]), "é/f".as_bytes());
    }

    #[test]
    fn the_second_byte_of_a_shift_jis_letter_is_kept() {
        assert_eq!(converted(b"d\\\x95\\.txt", &[]), b"d/\x95\\.txt");
        assert_eq!(converted(b"\x95\\\\f", &[]), b"\x95\\/f");
    }

    #[test]
    fn another_name_can_rule_out_two_byte_letters() {
        assert_eq!(converted(b"caf\x82\\menu", &[b"th\x82.txt"]), b"caf\x82/menu");
    }
}
