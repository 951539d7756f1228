//! Input as people bring it: piped, compressed, or in a tar or a zip. Nothing here knows a format.

mod compressed;
mod expansion_limit;
mod input;
mod member;
pub(crate) mod tar;
#[cfg(feature = "compression")]
pub(crate) mod zip;
#[cfg(feature = "compression")]
mod zip_names;

pub(crate) use compressed::Compression;
pub(crate) use expansion_limit::{ExpansionLimit, USUAL_LIMIT};
pub(crate) use input::{Input, Stream, copy_sparsely, is_standard_input, new_spool_file};
pub(crate) use member::{Member, MemberKind, Receiver};

pub(crate) fn starts_a_zip(start: &[u8]) -> bool {
    [b"PK\x03\x04", b"PK\x05\x06", b"PK\x07\x08", b"PK00"]
        .iter()
        .any(|sign| start.starts_with(*sign))
}

#[cfg(not(feature = "compression"))]
pub(crate) fn no_zip_support() -> crate::Error {
    let message =
        "this is a zip archive, and this build lacks the 'compression' feature; unpack it first";
    crate::Error::new(crate::ErrorKind::Unsupported, message)
}
