//! The conditions under which a call is made, such as "past the end of the file".
//!
//! Each stands for a branch that some driver has to take. Bugs are told apart by them, and titles
//! are made of them. Most follow from the model; an oracle adds those that only the image shows.

use serde::{Deserialize, Serialize};

use super::requirements::{PAGE, Requirements};
use super::wording::Wording;
use crate::format::{Call, FileType};
use crate::trial::shared::by_name;
use crate::trial::shared::case::data::Pattern;
use crate::trial::shared::case::operation::{OpenMode, Operation, Route};
use crate::trial::shared::case::path::{ancestors, child, depth, leaf, parent};
use crate::trial::shared::model::{Model, Obstacle, Time};

/// A path buffer is seldom shorter than this.
const LONG_PATH: usize = 100;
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
    ThenRemount Phrase "and a remount",
    ByCommand Phrase "by a real command",
    Repeated Clause "a name is made and removed many times",
    Huge Phrase "past 4 GiB",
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
        matches!(self, Threads | Direct | ThenRemount | ByCommand | Repeated | Huge)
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

/// The conditions that follow from the model alone.
pub fn from_model(operation: &Operation, model: &Model, requirements: &Requirements) -> Conditions {
    let mut all = Conditions::default();
    match operation {
        Operation::Race(_) => all.set(Threads, true),
        Operation::Remount => all.set(ThenRemount, true),
        Operation::FillAndEmpty { .. } => {}
        Operation::Rounds { .. } => all.set(Repeated, true),
        Operation::Command { .. } => all.set(ByCommand, true),
        _ => {
            note_opening(operation, model, &mut all);
            all.set(Huge, operation.is_huge());
            all.set(Hole, operation.is_huge() && operation.call() == Call::Write);
            all.set(Direct, operation.is_direct());
            all.set(AfterRemount, model.was_remounted);
            note_names(operation, model, requirements, &mut all);
            note_sizes(operation, model, requirements.block, &mut all);
        }
    }
    all
}

/// Stand-ins for the conditions that an oracle would read from the image.
pub fn from_history(operation: &Operation, model: &Model, block: u64) -> Conditions {
    let mut all = Conditions::default();
    if matches!(operation, Operation::Race(_) | Operation::Remount | Operation::Command { .. })
        || operation.is_loop()
    {
        return all;
    }
    let path = operation.path();
    let directory = directory_of(operation);
    let old = model.size(path);
    let new = operation.new_size(old).unwrap_or(old);
    let new_blocks = new.div_ceil(block).saturating_sub(old.div_ceil(block));
    let in_turns = model.get(path).is_some_and(|node| node.grew_in_turns);
    all.set(LateSlot, model.names_in(directory).nth(FIRST_SLOTS as usize - 1).is_some());
    all.set(AfterFreeSlot, model.has_lost_entry(directory) && new == old);
    all.set(AfterRemoval, model.removed_paths().next().is_some());
    all.set(FreedBlocks, model.has_freed_blocks && operation.is_change());
    all.set(InTurns, in_turns || new > old && model.would_grow_in_turns(path));
    all.set(NewBlocks, new_blocks > 0);
    all.set(ManyNewBlocks, new_blocks > 1);
    all
}

/// The directory whose entries the operation goes through last.
pub fn directory_of(operation: &Operation) -> &str {
    let path = operation.path();
    if operation.call() == Call::Readdir { path } else { parent(path) }
}

fn note_opening(operation: &Operation, model: &Model, all: &mut Conditions) {
    let own = operation.descriptor().and_then(|descriptor| model.open_files.get(&descriptor));
    let is_in = |mode| own.is_some_and(|file| file.mode == mode);
    let uses_content = operation.route().is_some();
    all.set(SeveralOpen, own.map_or(!model.open_files.is_empty(), |file| file.had_company));
    all.set(OnOpen, matches!(operation, Operation::Open { mode: OpenMode::Truncate, .. }));
    all.set(Appending, operation.route() == Some(Route::Append) || is_in(OpenMode::Append));
    all.set(AfterCreate, is_in(OpenMode::New));
    all.set(StaysOpen, own.is_some() && uses_content);
    all.set(TimeGiven, model.get(operation.path()).is_some_and(|node| node.time != Time::Unknown));
}

/// The bytes that FUSE needs for the entry of a listing.
pub fn listed_len(name_len: usize) -> usize {
    (24 + name_len).next_multiple_of(8)
}

fn note_names(
    operation: &Operation,
    model: &Model,
    requirements: &Requirements,
    all: &mut Conditions,
) {
    let path = operation.path();
    let paths = operation.paths();
    let directory = directory_of(operation);
    let on_the_way = || paths.iter().flat_map(|path| ancestors(path));
    let has_similar = |path: &str| {
        let stem = requirements.stem(leaf(path));
        let others = model.names_in(parent(path)).filter(|other| *other != leaf(path));
        others.map(|other| requirements.stem(other)).any(|other| {
            other.starts_with(stem) || stem.starts_with(other) || other.eq_ignore_ascii_case(stem)
        })
    };
    let has_same =
        |path: &str| model.entries().any(|(other, _)| other != path && leaf(other) == leaf(path));
    let subject = paths.first().and_then(|path| model.kind(path));
    // A listing handles the names of the entries, and any other call the name that it is given.
    let handled: Vec<String> = match operation.call() {
        Call::Readdir => model.names_in(path).map(|name| child(path, name)).collect(),
        _ => vec![path.into()],
    };
    let longest = [FileType::File, FileType::Directory].map(|kind| requirements.longest_stem(kind));
    for path in &handled {
        let (name, stem) = (leaf(path), requirements.stem(leaf(path)));
        let is_file =
            model.kind(path) == Some(FileType::File) || matches!(operation, Operation::Create(_));
        all.set(
            LongestName,
            stem.len() > 5 && longest.iter().any(|longest| stem.len() >= *longest),
        );
        all.set(NoExtension, is_file && !requirements.extension.is_empty() && !name.contains('.'));
        all.set(NotAscii, !stem.is_ascii());
        all.set(OddName, stem.chars().any(|c| c.is_ascii() && !c.is_ascii_alphanumeric()));
    }
    let listing: usize = model.names_in(directory).map(|name| listed_len(name.len())).sum();
    all.set(LongListing, listing > ONE_REPLY);
    all.set(LongPath, path.len() > LONG_PATH);
    all.set(ReusedName, on_the_way().any(|path| model.was_removed(path)));
    all.set(SameName, on_the_way().any(has_same));
    all.set(SimilarName, on_the_way().any(has_similar));
    all.set(EmptyDisk, model.is_empty());
    all.set(EmptyDirectory, model.names_in(directory).next().is_none());
    all.set(
        OtherEntry,
        model
            .names_in(directory)
            .any(|other| other != handled.first().map_or("", |path| leaf(path))),
    );
    all.set(OtherContent, model.total_bytes > model.size(path));
    all.set(Deep, depth(directory) > 1);
    all.set(if directory == "/" { InRoot } else { InSubdirectory }, true);
    all.set(HardLinked, paths.iter().any(|path| model.links(path) > 1));
    if let Operation::Rename { from, .. } = operation {
        all.set(Replaces, model.get(path).is_some());
        all.set(Across, parent(from) != directory);
    }
    if takes_either_kind(operation.call()) {
        all.set(OfDirectory, subject == Some(FileType::Directory));
        all.set(OfFile, subject == Some(FileType::File));
    }
}

/// Whether a call is made on files and on directories alike.
fn takes_either_kind(call: Call) -> bool {
    use Call::*;
    matches!(call, Stat | Rename | Chmod | Access | Fsync | Utimens)
}

fn note_sizes(operation: &Operation, model: &Model, block: u64, all: &mut Conditions) {
    let Some(node) = model.get(operation.path()) else { return };
    let is_of_content = !matches!(operation.call(), Call::Stat | Call::Chmod | Call::Access);
    if node.body.kind() != FileType::File || !is_of_content || operation.is_huge() {
        return;
    }
    let old = node.body.bytes().len() as u64;
    let new = operation.new_size(old).unwrap_or(old);
    let bytes = match operation {
        Operation::Write { offset, data, .. } => *offset..offset + data.len,
        Operation::Read { range: Some(range), .. } => range.clone(),
        _ => 0..new,
    };
    all.set(if old == 0 { FromEmpty } else { HasContent }, true);
    all.set(ManyBlocks, old > block);
    all.set(AtOffset, bytes.start > 0);
    all.set(OverPage, bytes.end > PAGE);
    all.set(ToBoundary, bytes.end > 0 && bytes.end.is_multiple_of(block));
    all.set(JustOver, bytes.end > block && bytes.end % block == 1);
    match operation {
        Operation::Write { data, .. } => {
            all.set(Hole, bytes.start > old);
            all.set(Overwrites, bytes.start < old);
            all.set(Appends, old > 0 && bytes.start == old);
            all.set(Binary, matches!(data.pattern, Pattern::Binary(_)));
            all.set(CrossesPage, bytes.start % PAGE > 0 && bytes.start % PAGE + data.len > PAGE);
        }
        Operation::Read { .. } => all.set(Binary, node.body.bytes().contains(&0)),
        _ => {}
    }
    if operation.new_size(old).is_some() {
        all.set(Grows, new > old);
        all.set(Shrinks, new < old);
        all.set(SameSize, new == old);
        all.set(ToEmpty, new == 0 && old > 0);
        all.set(WasShrunk, new > old && node.was_shrunk);
        all.set(FromBoundary, old > 0 && new > old && old.is_multiple_of(block));
        all.set(FreesBlocks, new.div_ceil(block) < old.div_ceil(block));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::trial::shared::case::data::Data;
    use crate::trial::shared::case::fixture::Fixture;

    fn conditions(operation: &Operation, model: &Model) -> Conditions {
        from_model(operation, model, &Requirements::everything())
    }

    #[test]
    fn every_condition_has_a_bit() {
        assert!(ALL.len() <= 128);
    }

    #[test]
    fn a_driver_without_a_format_is_told_nothing_of_blocks() {
        let needs_an_image = [LastBlocks, Fragmented, Scattered];
        for row in ALL.iter().filter(|row| !needs_an_image.contains(&row.condition)) {
            assert!(
                !row.condition.wording(Some(512)).to_string().contains("block"),
                "{}",
                row.words
            );
        }
    }

    #[test]
    fn a_file_counts_as_shrunk_only_after_a_truncate() {
        let mut model = Model::of(&Fixture::default().file("/f", 9));
        let grow = Operation::truncate("/f", 20);
        assert!(!conditions(&grow, &model).has(WasShrunk));
        model.apply(&Operation::truncate("/f", 1));
        assert!(conditions(&grow, &model).has(WasShrunk));
    }

    #[test]
    fn a_write_is_an_overwrite_an_append_or_leaves_a_hole() {
        let model = Model::of(&Fixture::default().file("/f", 9));
        let kinds = Conditions::of([Overwrites, Appends, Hole]);
        for (offset, kind) in [(8, Overwrites), (9, Appends), (10, Hole)] {
            let all = conditions(&Operation::write("/f", offset, Data::text(0, 2)), &model);
            assert_eq!(all.intersection(kinds), Conditions::of([kind]));
        }
    }
}
