//! One operation on the mount, and the bytes that it writes.

use std::ops::Range;

use crate::format::Call;

/// Content that a shell can make again. No two places in it look alike, so a misplaced block shows.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Data {
    pub len: u64,
    pub pattern: Pattern,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Pattern {
    /// The numbers from this one on, each on a line.
    Text(u32),
    /// The same with NULs for the line ends and 0xff for each 1, which string functions trip over.
    Binary(u32),
    Zeros,
}

impl Data {
    /// Different marks give different bytes.
    pub fn text(mark: u32, len: u64) -> Self {
        Self { len, pattern: Pattern::Text((mark % 900 + 100) * 1000) }
    }

    pub fn binary(self) -> Self {
        match self.pattern {
            Pattern::Text(first) => Self { pattern: Pattern::Binary(first), ..self },
            _ => self,
        }
    }

    pub fn plain(self) -> Self {
        match self.pattern {
            Pattern::Binary(first) => Self { pattern: Pattern::Text(first), ..self },
            _ => self,
        }
    }

    pub fn bytes(self) -> Vec<u8> {
        let len = self.len as usize;
        let (Pattern::Text(first) | Pattern::Binary(first)) = self.pattern else {
            return vec![0; len];
        };
        let mut bytes = Vec::with_capacity(len + 16);
        let mut line = format!("{first}\n").into_bytes();
        while bytes.len() < len {
            bytes.extend_from_slice(&line);
            count_up(&mut line);
        }
        bytes.truncate(len);
        if let Pattern::Binary(_) = self.pattern {
            for byte in &mut bytes {
                *byte = match *byte {
                    b'\n' => 0,
                    b'1' => 0xff,
                    other => other,
                };
            }
        }
        bytes
    }
}

/// Adds 1 to a line of digits. Formatting each number would take longer than the driver does.
fn count_up(line: &mut Vec<u8>) {
    for digit in line.iter_mut().rev().skip(1) {
        if *digit < b'9' {
            *digit += 1;
            return;
        }
        *digit = b'0';
    }
    line.insert(0, b'1');
}

/// Whether a read or a write goes through the kernel's cache, which aligns and clips it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Route {
    Cached,
    Direct,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Operation {
    Stat(String),
    List(String),
    /// Without a range, the whole file.
    Read {
        path: String,
        range: Option<Range<u64>>,
        route: Route,
    },
    ReadLink(String),
    Mkdir(String),
    Rmdir(String),
    Create(String),
    Unlink(String),
    Truncate {
        path: String,
        size: u64,
    },
    Write {
        path: String,
        offset: u64,
        data: Data,
        route: Route,
    },
    Rename {
        from: String,
        path: String,
    },
    Link {
        from: String,
        path: String,
    },
    Symlink {
        target: String,
        path: String,
    },
    Chmod {
        path: String,
        mode: u32,
    },
    /// Several threads read these files at once, from a driver that has its own threads on.
    Race(Vec<String>),
    /// Measures the free space: makes files of `len` bytes until one is refused, and removes them.
    /// A number takes the place of the `#` in their path.
    FillAndEmpty {
        path: String,
        len: u64,
    },
    Remount,
}

/// The numbers of the files that [`Operation::FillAndEmpty`] makes.
pub const FILL_NUMBERS: Range<u32> = 100..140;
/// After a refusal it appends so many pieces of this size at most, to measure more finely.
pub const TOP_UP: (u32, u64) = (8, 512);

impl Operation {
    pub fn read(path: &str) -> Self {
        Self::Read { path: path.into(), range: None, route: Route::Cached }
    }

    pub fn write(path: &str, offset: u64, data: Data) -> Self {
        Self::Write { path: path.into(), offset, data, route: Route::Cached }
    }

    pub fn rename(from: &str, path: &str) -> Self {
        Self::Rename { from: from.into(), path: path.into() }
    }

    pub fn truncate(path: &str, size: u64) -> Self {
        Self::Truncate { path: path.into(), size }
    }

    /// A remount counts as a stat of the root.
    pub fn call(&self) -> Call {
        match self {
            Self::Stat(_) | Self::Remount => Call::Stat,
            Self::List(_) => Call::Readdir,
            Self::Read { .. } | Self::Race(_) => Call::Read,
            Self::Mkdir(_) => Call::Mkdir,
            Self::Rmdir(_) => Call::Rmdir,
            Self::Create(_) => Call::Create,
            Self::Unlink(_) | Self::FillAndEmpty { .. } => Call::Unlink,
            Self::Truncate { .. } => Call::Truncate,
            Self::Write { .. } => Call::Write,
            Self::Rename { .. } => Call::Rename,
            Self::Link { .. } => Call::Link,
            Self::Symlink { .. } | Self::ReadLink(_) => Call::Symlink,
            Self::Chmod { .. } => Call::Chmod,
        }
    }

    /// Whether it only asks, and changes nothing.
    pub fn is_query(&self) -> bool {
        use Operation::*;
        matches!(self, Stat(_) | List(_) | Read { .. } | ReadLink(_) | Race(_))
    }

    pub fn is_change(&self) -> bool {
        !self.is_query() && *self != Self::Remount
    }

    /// Whether it adds a name, and takes none away.
    pub fn adds_name(&self) -> bool {
        matches!(self, Self::Mkdir(_) | Self::Create(_) | Self::Link { .. } | Self::Symlink { .. })
    }

    /// The size of its file afterwards, if it sets one.
    pub fn new_size(&self, old: u64) -> Option<u64> {
        match self {
            Self::Truncate { size, .. } => Some(*size),
            Self::Write { offset, data, .. } => Some(old.max(offset + data.len)),
            _ => None,
        }
    }

    /// The path that it is about. Of two, the new one.
    pub fn path(&self) -> &str {
        match self {
            Self::Stat(path)
            | Self::List(path)
            | Self::ReadLink(path)
            | Self::FillAndEmpty { path, .. }
            | Self::Mkdir(path)
            | Self::Rmdir(path)
            | Self::Create(path)
            | Self::Unlink(path)
            | Self::Read { path, .. }
            | Self::Truncate { path, .. }
            | Self::Write { path, .. }
            | Self::Rename { path, .. }
            | Self::Link { path, .. }
            | Self::Symlink { path, .. }
            | Self::Chmod { path, .. } => path,
            Self::Race(_) | Self::Remount => "/",
        }
    }

    pub fn paths(&self) -> Vec<String> {
        self.clone().paths_mut().into_iter().map(std::mem::take).collect()
    }

    pub fn paths_mut(&mut self) -> Vec<&mut String> {
        match self {
            Self::Stat(path)
            | Self::List(path)
            | Self::ReadLink(path)
            | Self::FillAndEmpty { path, .. }
            | Self::Mkdir(path)
            | Self::Rmdir(path)
            | Self::Create(path)
            | Self::Unlink(path)
            | Self::Read { path, .. }
            | Self::Truncate { path, .. }
            | Self::Write { path, .. }
            | Self::Symlink { path, .. }
            | Self::Chmod { path, .. } => vec![path],
            Self::Rename { from, path } | Self::Link { from, path } => vec![from, path],
            Self::Race(paths) => paths.iter_mut().collect(),
            Self::Remount => Vec::new(),
        }
    }

    pub fn is_direct(&self) -> bool {
        matches!(
            self,
            Self::Read { route: Route::Direct, .. } | Self::Write { route: Route::Direct, .. }
        )
    }

    pub fn by(mut self, new_route: Route) -> Self {
        if let Self::Read { route, .. } | Self::Write { route, .. } = &mut self {
            *route = new_route;
        }
        self
    }
}
