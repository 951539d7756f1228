//! Cases that go up to a limit and past it, for a driver whose limits are measured.
//!
//! Small files stand before and after whatever grows. An overrun often lands in those, and the
//! entry that overran reads back whole.

use crate::format::FileType;
use crate::trial::shared::case::Case;
use crate::trial::shared::case::data::Data;
use crate::trial::shared::case::operation::FILL_NUMBERS;
use crate::trial::shared::case::operation::Operation::{self, Create, Mkdir, Rmdir, Unlink};
use crate::trial::shared::case::path::{child, depth, leaf, parent};
use crate::trial::shared::case::series;
use crate::trial::shared::model::Model;
use crate::trial::shared::model::feature::Feature;
use crate::trial::shared::model::limit::{Beyond, Dimension, Limit};
use crate::trial::shared::model::requirements::{PAGE, Requirements};

const NEIGHBOUR_BYTES: u64 = 20;
/// A disk is filled with files of at most this size.
const LARGEST_FILLER: u64 = 1 << 20;
const MOST_DIRECTORIES: u64 = 89;
const MOST_PATH_LEVELS: u64 = 8;

#[derive(Clone, Copy)]
pub struct Shapes<'a> {
    pub requirements: &'a Requirements,
    /// False for a driver that cannot keep the content of two files apart.
    pub neighbours_have_content: bool,
}

impl Shapes<'_> {
    fn directory(&self) -> &'static str {
        self.requirements.file_directory()
    }

    fn file(&self, stem: &str) -> String {
        self.requirements.file_in(self.directory(), stem)
    }

    fn start(&self) -> Vec<Operation> {
        if self.directory() == "/" { Vec::new() } else { vec![Mkdir(self.directory().into())] }
    }

    fn neighbour(&self, path: String, mark: u32) -> Vec<Operation> {
        let write = Operation::write(&path, 0, Data::text(mark, NEIGHBOUR_BYTES));
        [Create(path)].into_iter().chain(self.neighbours_have_content.then_some(write)).collect()
    }

    /// Makes a file between two neighbours, after `way`, and then writes to it.
    fn between_neighbours(&self, way: Vec<Operation>, path: &str, len: u64) -> Vec<Operation> {
        let [before, after] =
            [("a", 801), ("b", 802)].map(|(stem, mark)| self.neighbour(self.file(stem), mark));
        let write = Operation::write(path, 0, Data::text(803, len));
        [self.start(), before, way, vec![Create(path.into())], after, vec![write]].concat()
    }

    fn in_directories(&self, names: impl Iterator<Item = String>, stem: &str) -> Vec<Operation> {
        let mut path = String::from("/");
        let way = names.map(|name| {
            path = child(&path, &name);
            Mkdir(path.clone())
        });
        let way = way.collect();
        self.between_neighbours(way, &self.requirements.file_in(&path, stem), NEIGHBOUR_BYTES)
    }

    /// The longest name, and the most directories, of which a long path is made.
    fn path_parts(&self) -> (u64, u64) {
        let requirements = self.requirements;
        let name = requirements.longest_stem(FileType::File).min(120) as u64;
        (name, requirements.most(Dimension::Depth).unwrap_or(0).min(MOST_PATH_LEVELS))
    }

    fn long_path(&self, len: u64) -> Vec<Operation> {
        let (longest, _) = self.path_parts();
        let len = len.saturating_sub(self.requirements.extension.len() as u64).max(4);
        let count = len.div_ceil(longest + 1).max(2);
        let name = |at: u64| {
            let letter = char::from(b'p' + at as u8).to_string();
            letter.repeat(((len + at) / count - 1) as usize)
        };
        self.in_directories((0..count - 1).map(name), &name(count - 1))
    }

    fn entries(&self, directory: &str, count: u64) -> Vec<Operation> {
        let holds_files = self.requirements.can_hold(&self.requirements.file_in(directory, "f"));
        let entry = |number| {
            if !holds_files {
                return vec![Mkdir(child(directory, &series::stem(number)))];
            }
            let path = self.requirements.file_in(directory, &series::stem(number));
            if number < 2 { self.neighbour(path, 801 + number as u32) } else { vec![Create(path)] }
        };
        let own = if directory == "/" { None } else { Some(Mkdir(directory.into())) };
        own.into_iter().chain((0..count).flat_map(entry)).collect()
    }

    /// How many directories of how many files stay clear of the limits on entries.
    fn spread(&self) -> (u64, u64) {
        let requirements = self.requirements;
        let below = |dimension| {
            requirements.reached(dimension).map_or(u64::MAX, |most| most.saturating_sub(6))
        };
        let has_subdirectories = requirements.limit(Dimension::DirectoryEntries).is_some();
        let directories = below(Dimension::RootEntries).clamp(1, MOST_DIRECTORIES);
        (
            directories * u64::from(has_subdirectories),
            below(Dimension::DirectoryEntries).clamp(2, 100),
        )
    }

    fn nodes(&self, count: u64) -> Vec<Operation> {
        let per_directory = self.spread().1 + 1;
        let node = |number: u64| {
            let directory = series::directory(number / per_directory);
            match number % per_directory {
                0 => Mkdir(directory),
                _ => Create(self.requirements.file_in(&directory, &series::long_stem(number))),
            }
        };
        (0..count).map(node).collect()
    }

    fn filler_len(&self) -> u64 {
        self.requirements
            .safe(Dimension::FileSize)
            .unwrap_or(self.requirements.largest_file())
            .clamp(1, LARGEST_FILLER)
    }

    /// How many files a disk can be filled with, and whether they all go into one directory.
    fn fillers(&self) -> (u64, bool) {
        let requirements = self.requirements;
        let in_one = requirements.most_entries(self.directory()).saturating_sub(8).min(400);
        let (directories, per_directory) = self.spread();
        let nodes = requirements.reached(Dimension::Nodes).unwrap_or(u64::MAX);
        let spread = (directories * per_directory).min(nodes - nodes / 8).min(400);
        (
            in_one.max(spread.saturating_sub(8)),
            in_one + 8 >= spread || in_one * self.filler_len() > 32 << 20,
        )
    }

    fn bytes(&self, total: u64) -> Vec<Operation> {
        let (len, (_, is_flat), (_, per_directory)) =
            (self.filler_len(), self.fillers(), self.spread());
        let mut operations = self.start();
        operations.extend(self.neighbour(self.file("a"), 801));
        let total = total.saturating_sub(NEIGHBOUR_BYTES * u64::from(self.neighbours_have_content));
        for number in 0..total.div_ceil(len) {
            let directory = if is_flat {
                self.directory().into()
            } else {
                series::directory(number / per_directory)
            };
            if !is_flat && number % per_directory == 0 {
                operations.push(Mkdir(directory.clone()));
            }
            let path = self.requirements.file_in(&directory, &series::stem(number));
            let data = series::content(number, len.min(total - number * len));
            operations.extend([Create(path.clone()), Operation::write(&path, 0, data)]);
        }
        operations
    }

    /// The operations that take a dimension to `amount`.
    pub fn up_to(&self, dimension: Dimension, amount: u64) -> Vec<Operation> {
        match dimension {
            Dimension::NameLength => {
                let stem = (amount as usize).saturating_sub(self.requirements.extension.len());
                self.between_neighbours(
                    Vec::new(),
                    &self.file(&"n".repeat(stem.max(1))),
                    NEIGHBOUR_BYTES,
                )
            }
            Dimension::PathLength => self.long_path(amount),
            Dimension::Depth => {
                let letters = "ghijklmopqrstuvwxyzGHIJKLMOPQRSTUVWXYZ".chars();
                self.in_directories(letters.take(amount as usize).map(String::from), "f")
            }
            Dimension::FileSize => self.between_neighbours(Vec::new(), &self.file("f"), amount),
            Dimension::RootEntries => self.entries("/", amount),
            Dimension::DirectoryEntries => self.entries("/d", amount),
            Dimension::Nodes => self.nodes(amount),
            Dimension::Capacity => self.bytes(amount),
        }
    }

    /// The amounts to try in turn. The last is the most that is ever asked for.
    pub fn steps(&self, dimension: Dimension) -> Vec<u64> {
        let (steps, most): (&[u64], u64) = match dimension {
            Dimension::NameLength => (&[5, 12, 40, 130], 255),
            Dimension::PathLength => {
                let (name, levels) = self.path_parts();
                (&[8, 40, 130, 400], ((levels + 1) * (name + 1)).min(1000) * u64::from(levels > 0))
            }
            Dimension::Depth => (&[1, 2, 5], 20),
            Dimension::FileSize => (&[20, 200, 900, 3000, 20_000, 150_000, 1_200_000], 6_000_000),
            Dimension::RootEntries | Dimension::DirectoryEntries => (&[3, 20, 70, 200], 520),
            Dimension::Nodes => {
                let (directories, per_directory) = self.spread();
                (&[4, 40, 300], (directories * (per_directory + 1)).min(1100))
            }
            Dimension::Capacity => {
                let len = self.filler_len();
                let most = (self.fillers().0 * len).min(24 << 20);
                let steps = [len.min(PAGE * 8), 3 * len, 12 * len, 60 * len];
                return steps
                    .into_iter()
                    .filter(|step| 2 * step < most)
                    .chain([most])
                    .filter(|step| *step > 0)
                    .collect();
            }
        };
        steps
            .iter()
            .copied()
            .filter(|step| *step < most)
            .chain([most])
            .filter(|step| *step > 0)
            .collect()
    }

    /// How far a tree has come in a dimension.
    pub fn amount(&self, dimension: Dimension, model: &Model) -> u64 {
        let most =
            |of: &dyn Fn(&str) -> u64| model.entries().map(|(path, _)| of(path)).max().unwrap_or(0);
        let is_file = |path: &str| model.kind(path) == Some(FileType::File);
        match dimension {
            Dimension::NameLength => most(&|path| leaf(path).len() as u64),
            Dimension::PathLength => most(&|path| path.len() as u64),
            Dimension::Depth => most(&|path| if is_file(path) { depth(parent(path)) } else { 0 }),
            Dimension::FileSize => model.size(&self.file("f")),
            Dimension::RootEntries => model.names_in("/").count() as u64,
            Dimension::DirectoryEntries => model.names_in("/d").count() as u64,
            Dimension::Nodes => model.len(),
            Dimension::Capacity => model.total_bytes,
        }
    }

    fn reached(&self) -> Vec<Limit> {
        let mut reached: Vec<Limit> =
            self.requirements.measured.iter().copied().filter(Limit::is_reached).collect();
        // An image that grows without bound would hide the other limits.
        reached.sort_by_key(|limit| limit.dimension != Dimension::Capacity);
        reached
    }

    /// Cases that go past each limit, with the same calls that measured it.
    pub fn first_cases(&self) -> Vec<Case> {
        self.reached().iter().map(|limit| Case::of(self.just_past(limit))).collect()
    }

    /// Cases that reach each limit with other calls. These are long, so they run after plainer bugs
    /// are known.
    pub fn later_cases(&self) -> Vec<Case> {
        self.reached().iter().flat_map(|limit| self.by_other_calls(limit)).map(Case::of).collect()
    }

    fn just_past(&self, limit: &Limit) -> Vec<Operation> {
        let beyond = match (limit.dimension, &self.requirements.image_limit) {
            (Dimension::Capacity, Some((_, len))) => len + len / 4,
            (Dimension::Capacity, None) => limit.value + limit.value / 16 + PAGE,
            _ => limit.value + 1,
        };
        self.up_to(limit.dimension, beyond)
    }

    fn by_other_calls(&self, limit: &Limit) -> Vec<Vec<Operation>> {
        let Limit { dimension, value, beyond } = *limit;
        // What goes wrong at a limit is one bug, whichever call meets it.
        if beyond == Beyond::GoesWrong {
            return Vec::new();
        }
        let full = self.up_to(dimension, value);
        let then = |more: Vec<Operation>| [full.clone(), more].concat();
        let last_made = full.iter().rfind(|one| one.adds_name()).map_or("/", Operation::path);
        let file = self.file("f");
        let write = |path: &str, offset, len| Operation::write(path, offset, Data::text(804, len));
        match dimension {
            Dimension::NameLength => Vec::new(),
            Dimension::PathLength | Dimension::Depth => {
                let deepest =
                    full.iter().rfind(|one| matches!(one, Mkdir(_))).map_or("/", Operation::path);
                let long = "n".repeat(self.requirements.longest_stem(FileType::Directory));
                vec![then(vec![Mkdir(child(deepest, &long))]), self.up_to(dimension, value + 9)]
            }
            Dimension::FileSize => {
                let almost = self.up_to(dimension, value.saturating_sub(9).max(1));
                let after = |more| [almost.clone(), vec![more]].concat();
                vec![
                    after(write(&file, value.saturating_sub(9), 20)),
                    after(write(&file, value + 9, 1)),
                    after(Operation::truncate(&file, value + 1)),
                    after(Operation::truncate(&file, 2 * value + PAGE)),
                    then(vec![
                        write(&file, value - 1, 1),
                        write(&file, value, 1),
                        Unlink(file.clone()),
                    ]),
                ]
            }
            Dimension::RootEntries | Dimension::DirectoryEntries | Dimension::Nodes => {
                let directory = if dimension == Dimension::Nodes {
                    self.directory()
                } else {
                    parent(last_made)
                };
                let new = |stem| self.requirements.file_in(directory, stem);
                let removal = match full.iter().rfind(|one| one.adds_name()) {
                    Some(Mkdir(path)) => Rmdir(path.clone()),
                    _ => Unlink(last_made.into()),
                };
                vec![then(vec![
                    Mkdir(child(directory, "m")),
                    Operation::Symlink { target: "t".into(), path: new("s") },
                    Operation::Link { from: last_made.into(), path: new("l") },
                    removal,
                    Create(new("n")),
                    Operation::rename(&new("n"), &new("r")),
                    Create(new("o")),
                ])]
            }
            Dimension::Capacity => self.on_a_full_disk(value),
        }
    }

    fn on_a_full_disk(&self, capacity: u64) -> Vec<Vec<Operation>> {
        let [small, new] = ["s", "n"].map(|stem| self.file(stem));
        let mut full = self.bytes(capacity);
        let filler = full.last().map_or("/", Operation::path).to_owned();
        full.insert(self.start().len(), Create(small.clone()));
        let write = |path: &str, offset, len| Operation::write(path, offset, Data::text(804, len));
        let piece = self.requirements.block.min(self.filler_len() / 16).max(1);
        let top_up = (0..9).map(|number| write(&small, number * piece, piece));
        let mkdirs = ["/m", "/o", "/p", "/q"].map(|path| Mkdir(path.into()));
        let more = self.filler_len().min(3 * PAGE);
        let again = self.bytes(capacity);
        let made = again.iter().filter(|one| matches!(one, Create(_)));
        let emptying = made.map(|create| Unlink(create.path().into()));
        let endings = [
            emptying.chain(again.iter().cloned()).collect(),
            top_up.chain(mkdirs).chain([Create(new.clone()), write(&new, 0, 1)]).collect(),
            vec![
                Operation::truncate(&small, more),
                write(&small, more - 1, 1),
                Unlink(filler),
                Create(new.clone()),
                write(&new, 0, more),
            ],
        ];
        endings.map(|ending| [full.clone(), ending].concat()).into()
    }

    /// Fills a directory, asks for one entry more, and removes it all.
    fn refusal_in_a_full_directory(&self, one_more: Operation) -> Vec<Operation> {
        const MOST_ENTRIES: u64 = 130;
        let most = self
            .requirements
            .reached(Dimension::DirectoryEntries)
            .filter(|most| *most <= MOST_ENTRIES);
        let Some(most) = most else { return Vec::new() };
        let files =
            || (0..most).map(|number| self.requirements.file_in("/m", &series::stem(number)));
        let making = [Mkdir("/m".into())].into_iter().chain(files().map(Create)).chain([one_more]);
        making.chain(files().map(Unlink)).chain([Rmdir("/m".into())]).collect()
    }

    /// Cases that nearly fill the filesystem, and then measure three times what is left. Between
    /// two measurements, something is made and removed.
    pub fn leak_cases(&self) -> Vec<Case> {
        let requirements = self.requirements;
        let refused = |dimension| {
            let limit = requirements.limit(dimension)?;
            matches!(limit.beyond, Beyond::Refuses(_)).then_some(limit.value)
        };
        if !requirements.has(Feature::SpaceReuse) {
            return Vec::new();
        }
        let files = u64::from(FILL_NUMBERS.end - FILL_NUMBERS.start);
        let [file, other] = ["f", "g"].map(|stem| self.file(stem));
        let mut starts = Vec::new();
        if let Some(capacity) = refused(Dimension::Capacity) {
            let len = self.filler_len().min(128 << 10);
            let count = requirements.most_entries(self.directory()).min(files) / 4;
            starts.push((self.bytes(capacity.saturating_sub(len * count.clamp(1, 4))), len));
        }
        let counted = [Dimension::Nodes, Dimension::RootEntries].into_iter();
        let mut counted = counted.filter_map(|dimension| Some((dimension, refused(dimension)?)));
        if let Some((dimension, most)) = counted.next()
            && requirements.root_holds_files
        {
            starts.push((self.up_to(dimension, most.saturating_sub(12)), 0));
        }
        let cases = starts.into_iter().flat_map(|(start, len)| {
            let written = |path: &str| {
                [Create(path.into()), Operation::write(path, 0, Data::text(805, len / 2))]
            };
            let cut = [Operation::truncate(&file, len / 8), Operation::truncate(&file, 0)];
            let uses = [
                Vec::new(),
                vec![Mkdir("/m".into()), Rmdir("/m".into())],
                self.refusal_in_a_full_directory(Create(requirements.file_in("/m", "n"))),
                self.refusal_in_a_full_directory(Mkdir("/m/n".into())),
                [&written(&file)[..], &cut, &[Unlink(file.clone())]].concat(),
                [
                    &written(&file)[..],
                    &written(&other),
                    &[Operation::rename(&file, &other)],
                    &[Unlink(other.clone()), Unlink(file.clone())],
                ]
                .concat(),
            ];
            let measure = vec![Operation::FillAndEmpty { path: self.file("z#"), len }];
            uses.map(|one| [&start[..], &measure, &one, &measure, &one, &measure].concat())
        });
        let mut unique: Vec<Case> = Vec::new();
        for case in cases.map(Case::of) {
            if !unique.contains(&case) {
                unique.push(case);
            }
        }
        unique
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_shape_reaches_its_amount_exactly() {
        let requirements = Requirements::everything()
            .with_limit(Dimension::NameLength, 27)
            .with_limit(Dimension::Depth, 10)
            .with_limit(Dimension::FileSize, 3000)
            .with_limit(Dimension::RootEntries, 30)
            .with_limit(Dimension::DirectoryEntries, 16);
        let shapes = Shapes { requirements: &requirements, neighbours_have_content: true };
        for dimension in Dimension::ALL {
            for amount in shapes.steps(dimension) {
                let mut model = Model::default();
                shapes.up_to(dimension, amount).iter().for_each(|operation| model.apply(operation));
                assert_eq!(shapes.amount(dimension, &model), amount, "{dimension:?}");
            }
        }
    }
}
