//! Paths inside the mount. They are absolute, and have no control characters.

pub fn parent(path: &str) -> &str {
    path.rsplit_once('/')
        .map(|(parent, _)| parent)
        .filter(|parent| !parent.is_empty())
        .unwrap_or("/")
}

/// The last name of a path.
pub fn leaf(path: &str) -> &str {
    path.rsplit('/').next().unwrap_or_default()
}

pub fn child(directory: &str, name: &str) -> String {
    format!("{}/{name}", directory.trim_end_matches('/'))
}

/// Whether `path` is `top`, or lies beneath it.
pub fn is_within(path: &str, top: &str) -> bool {
    let rest = path.strip_prefix(top.trim_end_matches('/'));
    rest.is_some_and(|rest| rest.is_empty() || rest.starts_with('/'))
}

/// The path itself and the directories above it, without the root.
pub fn ancestors(path: &str) -> impl Iterator<Item = &str> + Clone {
    std::iter::successors(Some(path), |path| Some(parent(path))).take_while(|path| *path != "/")
}

/// Whether it has a character that few programs put in a name.
pub fn is_odd(path: &str) -> bool {
    !path.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c))
}

/// How many names the path has.
pub fn depth(path: &str) -> u64 {
    ancestors(path).count() as u64
}

/// Where `path` is after `from` has been renamed to `to`.
pub fn moved(path: &str, from: &str, to: &str) -> String {
    if !is_within(path, from) {
        return path.into();
    }
    match path.strip_prefix(from) {
        Some("") => to.into(),
        Some(rest) => child(to, rest.trim_start_matches('/')),
        None => path.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_name_that_only_starts_alike_is_not_within() {
        assert!(is_within("/a/b", "/a") && is_within("/a", "/"));
        assert!(!is_within("/ab", "/a"));
        assert_eq!(moved("/ab", "/a", "/c"), "/ab");
        assert_eq!(moved("/a/b", "/a", "/"), "/b");
    }
}
