//! One operation on the filesystem that is tried.

use std::ops::Range;

use serde::{Deserialize, Serialize};

use super::data::Data;
use super::everyday::Everyday;
use crate::format::Call;

/// The model holds no more of a file than this. Of a larger one, it knows the size and the start.
pub const MOST_BYTES: u64 = 68 << 20;
/// The access time that [`Operation::Touch`] gives, in 1998. It differs from the modification time,
/// so that a swap shows.
pub const GIVEN_ATIME: i64 = 900_000_000;

/// The number of an open file, as a shell has it: from 3 to 5.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Descriptor(pub u8);

pub const DESCRIPTORS: [Descriptor; 3] = [Descriptor(3), Descriptor(4), Descriptor(5)];

/// How the file is opened for a read or a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Route {
    /// For this call alone. The kernel's cache aligns and clips the call.
    Cached,
    /// With `O_DIRECT`.
    Direct,
    /// With `O_APPEND`. The model sets the offset.
    Append,
    /// It is open already. The model sets the path and the offset.
    Held(Descriptor),
    /// A kernel is killed while it appends. The model sets the offset.
    Killed(KillTime),
}

/// When a kernel is killed: after its log has had so many commits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KillTime {
    pub commits: u8,
    /// The last of them is still in the log. Otherwise the next one is being prepared.
    pub is_in_log: bool,
}

/// The flags of an open, as a shell's redirections have them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum OpenMode {
    /// `<`
    Read,
    /// `>>`
    Append,
    /// `<>`
    ReadWrite,
    /// `>`, for a name that is not there.
    New,
    /// `>`, for a file that is.
    Truncate,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum Operation {
    Stat(String),
    /// A stat whose link count, block count and time are checked too. A kernel opens a symlink for it
    /// with `O_NOFOLLOW`.
    FullStat(String),
    List(String),
    /// A listing whose types are checked too.
    ListTypes(String),
    /// Without a range, the whole file.
    Read {
        path: String,
        range: Option<Range<u64>>,
        route: Route,
    },
    ReadLink(String),
    Access {
        path: String,
        is_write: bool,
    },
    Open {
        path: String,
        descriptor: Descriptor,
        mode: OpenMode,
    },
    Close {
        path: String,
        descriptor: Descriptor,
    },
    Fsync(String),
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
    /// Sets both times.
    Touch(String),
    /// Several threads read these files at once, from a driver that has its own threads on.
    Race(Vec<String>),
    /// Measures the free space: makes files of `len` bytes until one is refused, and removes them.
    /// A number takes the place of the `#` in their path.
    FillAndEmpty {
        path: String,
        len: u64,
    },
    /// Makes a file of `len` bytes, or else a directory, and removes it, `count` times. A number
    /// takes the place of the `#` in its path.
    Rounds {
        path: String,
        len: Option<u64>,
        count: u64,
    },
    /// Runs a real command. `data` is what it writes, and `from` its first path if it has two.
    Command {
        command: Everyday,
        from: String,
        path: String,
        data: Data,
    },
    /// For a kernel, a reboot.
    Remount,
}

/// The numbers of the files that [`Operation::FillAndEmpty`] makes.
pub const FILL_NUMBERS: Range<u32> = 100..140;
/// After a refusal it appends so many pieces of this size at most, to measure more finely.
pub const TOP_UP: (u32, u64) = (8, 512);
/// The threads of an [`Operation::Race`].
pub const RACERS: usize = 6;
/// In each round, a racer reads every file once, and asks for its size many times.
pub const RACE_ROUNDS: usize = 8;
pub const RACE_STATS: usize = 50;
/// The most bytes in one read or write call.
pub const PIECE: u64 = 128 << 10;
/// The number in the first name that [`Operation::Rounds`] makes.
pub const FIRST_ROUND: u64 = 1001;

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
            Self::Stat(_) | Self::FullStat(_) | Self::Remount => Call::Stat,
            Self::List(_) | Self::ListTypes(_) => Call::Readdir,
            Self::Read { .. } | Self::Race(_) => Call::Read,
            Self::Access { .. } => Call::Access,
            Self::Mkdir(_) => Call::Mkdir,
            Self::Rmdir(_) | Self::Rounds { len: None, .. } => Call::Rmdir,
            Self::Create(_) | Self::Open { mode: OpenMode::New, .. } => Call::Create,
            Self::Unlink(_) | Self::FillAndEmpty { .. } | Self::Rounds { .. } => Call::Unlink,
            Self::Truncate { .. } | Self::Open { mode: OpenMode::Truncate, .. } => Call::Truncate,
            Self::Open { .. } => Call::Open,
            Self::Close { .. } => Call::Close,
            Self::Fsync(_) => Call::Fsync,
            Self::Write { .. } => Call::Write,
            Self::Rename { .. } => Call::Rename,
            Self::Link { .. } => Call::Link,
            Self::Symlink { .. } | Self::ReadLink(_) => Call::Symlink,
            Self::Chmod { .. } => Call::Chmod,
            Self::Touch(_) => Call::Utimens,
            Self::Command { command, .. } => command.calls()[0],
        }
    }

    /// Whether it changes no file or directory.
    pub fn is_query(&self) -> bool {
        use Call::*;
        matches!(self, Self::ReadLink(_))
            || matches!(self.call(), Stat | Readdir | Read | Access | Open | Close | Fsync)
                && *self != Self::Remount
    }

    pub fn is_change(&self) -> bool {
        !self.is_query() && *self != Self::Remount
    }

    /// Whether it adds a name, and takes none away.
    pub fn adds_name(&self) -> bool {
        matches!(self, Self::Mkdir(_) | Self::Create(_) | Self::Link { .. } | Self::Symlink { .. })
            || matches!(self, Self::Open { mode: OpenMode::New, .. })
    }

    /// Whether it is a loop over numbered names, which leaves none of them.
    pub fn is_loop(&self) -> bool {
        matches!(self, Self::FillAndEmpty { .. } | Self::Rounds { .. })
    }

    /// The size of its file afterwards, if it sets one.
    pub fn new_size(&self, old: u64) -> Option<u64> {
        match self {
            Self::Truncate { size, .. } => Some(*size),
            Self::Open { mode: OpenMode::Truncate, .. } => Some(0),
            Self::Write { offset, data, .. } => Some(old.max(offset + data.len)),
            _ => None,
        }
    }

    /// Whether it makes its file larger than the model can hold.
    pub fn is_huge(&self) -> bool {
        self.new_size(0).is_some_and(|size| size > MOST_BYTES)
    }

    /// The path that it is about. Of two, the new one.
    pub fn path(&self) -> &str {
        use Operation::*;
        match self {
            Stat(path) | FullStat(path) | List(path) | ListTypes(path) | ReadLink(path) => path,
            Mkdir(path) | Rmdir(path) | Create(path) | Unlink(path) => path,
            Fsync(path) | Touch(path) | Access { path, .. } | Chmod { path, .. } => path,
            Open { path, .. } | Close { path, .. } | Read { path, .. } | Write { path, .. } => path,
            Truncate { path, .. } | Symlink { path, .. } => path,
            FillAndEmpty { path, .. } | Rounds { path, .. } => path,
            Rename { path, .. } | Link { path, .. } | Command { path, .. } => path,
            Race(_) | Remount => "/",
        }
    }

    pub fn paths(&self) -> Vec<String> {
        self.clone().paths_mut().into_iter().map(std::mem::take).collect()
    }

    pub fn paths_mut(&mut self) -> Vec<&mut String> {
        use Operation::*;
        let path = match self {
            Stat(path) | FullStat(path) | List(path) | ListTypes(path) | ReadLink(path) => path,
            Mkdir(path) | Rmdir(path) | Create(path) | Unlink(path) => path,
            Fsync(path) | Touch(path) | Access { path, .. } | Chmod { path, .. } => path,
            Open { path, .. } | Close { path, .. } | Read { path, .. } | Write { path, .. } => path,
            Truncate { path, .. } | Symlink { path, .. } => path,
            FillAndEmpty { path, .. } | Rounds { path, .. } => path,
            Rename { from, path } | Link { from, path } | Command { from, path, .. } => {
                return vec![from, path];
            }
            Race(paths) => return paths.iter_mut().collect(),
            Remount => return Vec::new(),
        };
        vec![path]
    }

    /// [`Self::paths`], and a symlink's target if that is a path from the root.
    pub fn all_paths(&self) -> Vec<String> {
        self.clone().all_paths_mut().into_iter().map(std::mem::take).collect()
    }

    pub fn all_paths_mut(&mut self) -> Vec<&mut String> {
        let is_absolute = matches!(self, Self::Symlink { target, .. } if target.starts_with('/'));
        match (self, is_absolute) {
            (Self::Symlink { target, path }, true) => vec![target, path],
            (other, _) => other.paths_mut(),
        }
    }

    /// Of a read or a write.
    pub fn route(&self) -> Option<Route> {
        match self {
            Self::Read { route, .. } | Self::Write { route, .. } => Some(*route),
            _ => None,
        }
    }

    /// The open file that it makes, uses or ends.
    pub fn descriptor(&self) -> Option<Descriptor> {
        match (self, self.route()) {
            (Self::Open { descriptor, .. } | Self::Close { descriptor, .. }, _) => {
                Some(*descriptor)
            }
            (_, Some(Route::Held(descriptor))) => Some(descriptor),
            _ => None,
        }
    }

    pub fn is_direct(&self) -> bool {
        self.route() == Some(Route::Direct)
    }

    pub fn is_killed(&self) -> bool {
        matches!(self.route(), Some(Route::Killed(_)))
    }

    pub fn by(mut self, new_route: Route) -> Self {
        if let Self::Read { route, .. } | Self::Write { route, .. } = &mut self {
            *route = new_route;
        }
        self
    }
}

/// Makes the operations on one open file.
#[derive(Clone, Copy)]
pub struct Handle<'a>(pub Descriptor, pub &'a str);

impl Handle<'_> {
    pub fn open(self, mode: OpenMode) -> Operation {
        Operation::Open { path: self.1.into(), descriptor: self.0, mode }
    }

    pub fn read(self, len: u64) -> Operation {
        Operation::Read { path: self.1.into(), range: Some(0..len), route: Route::Held(self.0) }
    }

    pub fn write(self, data: Data) -> Operation {
        Operation::write(self.1, 0, data).by(Route::Held(self.0))
    }

    pub fn close(self) -> Operation {
        Operation::Close { path: self.1.into(), descriptor: self.0 }
    }
}
