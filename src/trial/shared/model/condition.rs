//! The conditions under which a call is made, such as "past the end of the file".
//!
//! Each stands for a branch that some driver has to take. Bugs are told apart by them, and titles
//! are made of them. Most follow from the model; an oracle adds those that only the image shows.

use serde::{Deserialize, Serialize};

use super::wording::Wording;
use crate::format::Call;
use crate::trial::shared::by_name;
use crate::trial::shared::model::Obstacle;

/// A block seldom holds fewer entries than this.
pub const FIRST_SLOTS: u32 = 8;

/// The bytes in one reply to readdir, on the kernels that ask for the fewest.
pub const ONE_REPLY: usize = 4096;

struct Row {
    condition: Condition,
    kind: fn(String) -> Wording,
    words: &'static str,
    /// For a driver that may have no blocks: the words before a number of bytes, or all the words.
    in_bytes: Option<InBytes>,
}

#[derive(Clone, Copy)]
enum InBytes {
    Before(&'static str),
    Only(&'static str),
}

/// A row is a condition, its kind of [`Wording`], its words, and perhaps an [`InBytes`].
macro_rules! conditions {
    (@some) => { None };
    (@some $form:ident $other:literal) => { Some(InBytes::$form($other)) };
    ($($name:ident $kind:ident $words:literal $($form:ident $other:literal)?,)+) => {
        /// The rarer come first, as they say more about a bug.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
        pub enum Condition { $($name),+ }

        const ALL: &[Row] = &[$(Row {
            condition: Condition::$name,
            kind: Wording::$kind,
            words: $words,
            in_bytes: conditions!(@some $($form $other)?),
        }),+];
    };
}

conditions! {
    Threads Phrase "from several threads at once",
    Direct Phrase "with O_DIRECT",
    Killed Clause "the kernel is killed during a write",
    ThenRemount Phrase "and a remount",
    ByCommand Phrase "by a real command",
    Repeated Clause "a name is made and removed many times",
    Huge Phrase "past 4 GiB",
    LongTarget Phrase "with a symlink whose target is long",
    ThroughChain Phrase "through a chain of symlinks",
    ThroughSymlink Phrase "through a symlink",
    OfSymlink Phrase "of a symlink",
    TriplyIndirect Phrase "with triply indirect blocks",
    DoublyIndirect Phrase "with doubly indirect blocks",
    Indirect Phrase "with indirect blocks",
    AfterRemount Clause "there was a remount before",
    SeveralOpen Clause "several files are open at once",
    OnOpen Phrase "by open with O_TRUNC",
    Appending Phrase "with O_APPEND",
    AfterCreate Phrase "through the descriptor that made the file",
    StaysOpen Phrase "on a file that stays open",
    TimeGiven Clause "its time was set before",
    LongListing Clause "its directory needs several replies to list",
    LongPath Phrase "on a path of over 100 bytes",
    LongestName Phrase "with a name of the greatest length",
    NoExtension Phrase "with a name that has no extension",
    NotAscii Phrase "with a letter outside ASCII in the name",
    OddName Phrase "with punctuation in the name",
    LastSlot Phrase "in a directory's last slot",
    ReusedName Phrase "with a name that was removed before",
    SameName Clause "two directories hold the same name",
    SimilarName Clause "another name starts with the same letters",
    Hole Phrase "past the end of the file",
    Binary Phrase "of data with zero bytes",
    Replaces Phrase "onto an existing name",
    Across Phrase "into another directory",
    HardLinked Phrase "on a file with two names",
    LastBlocks Clause "it needs the last free blocks",
    ShortImage Phrase "on an image file that ends early",
    Fragmented Clause "the first free blocks are not adjacent",
    WasShrunk Clause "the file was shrunk before",
    FreedBlocks Clause "blocks were freed before" Only "space was freed before",
    Scattered Phrase "on scattered blocks",
    InTurns Clause "two files were written alternately",
    AfterFreeSlot Clause "an entry of its directory was removed before",
    BehindFreeSlot Phrase "on an entry that comes after a free slot",
    AfterRemoval Clause "something was removed before",
    Overwrites Phrase "over existing bytes",
    Shrinks Phrase "to a smaller size",
    LateSlot Phrase "beyond a directory's 8th entry",
    EmptyDisk Phrase "on an empty filesystem",
    EmptyDirectory Phrase "in an empty directory",
    Deep Phrase "two or more directories down",
    SameSize Phrase "with the size unchanged",
    ToEmpty Phrase "to size 0",
    FromBoundary Phrase "from the end of a block" Before "from a multiple of",
    ToBoundary Phrase "up to the end of a block" Before "up to a multiple of",
    JustOver Phrase "one byte into a block" Before "one byte past a multiple of",
    Appends Phrase "at the end of the file",
    CrossesPage Phrase "across a multiple of 4,096 bytes",
    OverPage Phrase "beyond the first 4,096 bytes",
    AtOffset Phrase "at an offset",
    ManyNewBlocks Clause "it needs several new blocks" Before "the file grows by more than",
    NewBlocks Clause "it needs a new block" Before "the file was empty or grows past a multiple of",
    FreesBlocks Clause "it frees blocks" Before "the file shrinks past a multiple of",
    ManyBlocks Phrase "on a file of several blocks" Before "on a file of more than",
    FromEmpty Phrase "on an empty file",
    Grows Phrase "to a larger size",
    HasContent Phrase "on a file that has content",
    OtherContent Clause "another file has content",
    OtherEntry Clause "its directory has another entry",
    OfDirectory Phrase "on a directory",
    OfFile Phrase "on a file",
    InSubdirectory Phrase "in a subdirectory",
    InRoot Phrase "in the root",
}

use Condition::*;

impl Condition {
    /// With an `assumed_block`, the words speak of that many bytes, and not of blocks.
    pub fn wording(self, assumed_block: Option<u64>) -> Wording {
        let Row { kind, words, in_bytes, .. } = ALL[self as usize];
        kind(match in_bytes.zip(assumed_block) {
            Some((InBytes::Before(words), size)) => format!("{words} {size} bytes"),
            Some((InBytes::Only(words), _)) => words.into(),
            None => words.into(),
        })
    }

    /// Whether it is a way of calling. A bug that needs one is never the same as one that does not.
    pub fn is_mode(self) -> bool {
        matches!(self, Threads | Direct | Killed | ThenRemount | ByCommand | Repeated | Huge)
    }

    /// Whether it concerns finding a name, which every call has to do.
    pub fn is_of_the_name(self) -> bool {
        matches!(self, LongPath | LongestName | NoExtension | NotAscii | OddName)
            || matches!(self, SameName | SimilarName)
    }

    /// Whether it is rare in plain use, as opposed to a matter of how long and where.
    pub fn is_unusual(self) -> bool {
        self as usize <= Shrinks as usize
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(from = "Vec<Condition>", into = "Vec<Condition>")]
pub struct Conditions(u128);

impl From<Vec<Condition>> for Conditions {
    fn from(all: Vec<Condition>) -> Self {
        Self::of(all)
    }
}

impl From<Conditions> for Vec<Condition> {
    fn from(all: Conditions) -> Self {
        all.iter().collect()
    }
}

impl Conditions {
    pub fn of(all: impl IntoIterator<Item = Condition>) -> Self {
        Self(all.into_iter().fold(0, |bits, one| bits | 1 << one as u64))
    }

    pub fn set(&mut self, one: Condition, holds: bool) {
        self.0 |= u128::from(holds) << one as u64;
    }

    pub fn has(self, one: Condition) -> bool {
        self.includes(Self::of([one]))
    }

    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    pub fn includes(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }

    pub fn union(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub fn intersection(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    pub fn filter(self, keeps: fn(Condition) -> bool) -> Self {
        Self::of(self.iter().filter(|one| keeps(*one)))
    }

    /// The rarest first.
    pub fn iter(self) -> impl Iterator<Item = Condition> + Clone {
        ALL.iter().map(|row| row.condition).filter(move |one| self.has(*one))
    }
}

/// A bit for each of the first 128 blocks.
pub type BlockSet = u128;

/// A call, apart from its names and numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Context {
    #[serde(with = "by_name")]
    pub call: Call,
    pub obstacle: Option<Obstacle>,
    pub conditions: Conditions,
    /// Where the directories start that the call has to search. Only an oracle knows them.
    pub directory_blocks: BlockSet,
}

impl Context {
    pub fn new(call: Call, obstacle: Option<Obstacle>, conditions: Conditions) -> Self {
        Self { call, obstacle, conditions, directory_blocks: 0 }
    }

    pub fn with(self, one: Condition) -> Self {
        Self { conditions: self.conditions.union(Conditions::of([one])), ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_condition_has_a_bit() {
        assert!(ALL.len() <= 128);
    }

    #[test]
    fn a_driver_without_a_format_is_told_nothing_of_blocks() {
        let needs_an_image =
            [LastBlocks, Fragmented, Scattered, Indirect, DoublyIndirect, TriplyIndirect];
        for row in ALL.iter().filter(|row| !needs_an_image.contains(&row.condition)) {
            assert!(
                !row.condition.wording(Some(512)).to_string().contains("block"),
                "{}",
                row.words
            );
        }
    }
}
