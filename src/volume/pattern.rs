//! Wildcards in paths: `*`, `?` and `[...]`, as in the shell.

use glob::{MatchOptions, Pattern};

use super::state::Volume;
use crate::text::{components, join};

const AS_IN_THE_SHELL: MatchOptions = MatchOptions {
    case_sensitive: true,
    require_literal_separator: true,
    require_literal_leading_dot: true,
};
/// Symlinks to directories can multiply the matches without end.
const MOST_MATCHES: usize = 4_000_000;

fn has_wildcard(text: &[u8]) -> bool {
    text.iter().any(|byte| b"*?[".contains(byte))
}

fn pattern(name: &[u8]) -> Option<Pattern> {
    let mut name = name.to_vec();
    name.dedup_by(|next, last| *next == b'*' && *last == b'*');
    Pattern::new(&String::from_utf8_lossy(&name)).ok()
}

impl Volume {
    /// The paths that match, in order. A name that exists as it is written is no pattern, and a
    /// path that matches nothing stands for itself.
    pub fn expand(&mut self, path: &[u8]) -> Vec<Vec<u8>> {
        if !has_wildcard(path) {
            return vec![path.to_vec()];
        }
        let mut paths = vec![Vec::new()];
        for name in components(path) {
            let matches = paths.iter().flat_map(|directory| self.matches_in(directory, name));
            paths = matches.take(MOST_MATCHES + 1).collect();
            if paths.len() > MOST_MATCHES {
                paths.clear();
            }
        }
        let ending = [&b"/."[..], b"/"].into_iter().find(|ending| path.ends_with(ending));
        if let Some(ending) = ending {
            paths.iter_mut().for_each(|path| path.extend(ending));
            paths.retain(|path| self.resolve(path).is_ok());
        }
        if paths.is_empty() { vec![path.to_vec()] } else { paths }
    }

    fn matches_in(&mut self, directory: &[u8], name: &[u8]) -> Vec<Vec<u8>> {
        let Ok(id) = self.resolve(directory) else { return Vec::new() };
        if name == b".." || self.contains(id, name).unwrap_or(false) {
            return vec![join(directory, name)];
        }
        if !has_wildcard(name) {
            return Vec::new();
        }
        let Some(pattern) = pattern(name) else { return Vec::new() };
        let mut names = self.names(id).unwrap_or_default();
        names.retain(|name| pattern.matches_with(&String::from_utf8_lossy(name), AS_IN_THE_SHELL));
        names.sort_unstable();
        names.iter().map(|name| join(directory, name)).collect()
    }
}
