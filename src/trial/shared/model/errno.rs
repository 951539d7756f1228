//! Errnos in words.

use rustix::io::Errno;

use crate::error::Error;

/// Linux has no higher errno.
const LAST_ERRNO: i32 = 133;

/// Stands for a refusal by xv6, which has no errnos. FUSE passes no number as high as this one on.
pub const NO_ERRNO: Errno = Errno::from_raw_os_error(4095);

/// As a C program spells it.
pub fn errno_name(errno: Errno) -> String {
    match nix::errno::Errno::from_raw(errno.raw_os_error()) {
        _ if errno == NO_ERRNO => "-1".into(),
        nix::errno::Errno::UnknownErrno => format!("errno {}", errno.raw_os_error()),
        known => format!("{known:?}"),
    }
}

/// As a shell command prints it.
pub fn errno_text(errno: Errno) -> String {
    Error::from(std::io::Error::from(errno)).to_string()
}

/// Both its name and its text.
pub fn errno_words(errno: Errno) -> String {
    if errno == NO_ERRNO {
        return "it fails".into();
    }
    format!("{} ({})", errno_name(errno), errno_text(errno))
}

/// The errno whose text ends a command's message.
pub fn errno_in(message: &str) -> Option<Errno> {
    let mut all = (1..=LAST_ERRNO).map(Errno::from_raw_os_error);
    all.find(|errno| message.ends_with(&format!(": {}", errno_text(*errno))))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_errno_has_its_name_and_is_known_by_its_text() {
        let names = [Errno::DQUOT, Errno::OPNOTSUPP, Errno::from_raw_os_error(999)].map(errno_name);
        assert_eq!(names, ["EDQUOT", "EOPNOTSUPP", "errno 999"]);
        assert_eq!(errno_in("cp: failed to close 'f': Operation not permitted"), Some(Errno::PERM));
        assert_eq!(errno_in("cp: 'f' and 'g' are the same file"), None);
    }
}
