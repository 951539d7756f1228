//! Making the image of a fixture, just as mkfs and rmimg would.

use std::fmt::Write;
use std::path::Path;

use crate::build::{Builder, Spec};
use crate::copy::Remove;
use crate::error::{AtHost, Result, fail};
use crate::format::{FileType, Format};
use crate::image::{Image, OpenOptions};
use crate::trial::driver::shell::{self, quote};
use crate::trial::shared::case::data::{Data, Pattern};
use crate::trial::shared::case::fixture::{FILLER, Fixture, FixtureItem, Room};
use crate::trial::shared::case::path::parent;
use crate::trial::shared::host::snapshot::Snapshot;
use crate::trial::shared::image::placement::end_of_blocks;
use crate::trial::shared::model::requirements::Requirements;
use crate::volume::Volume;

/// An image with more room than this is neither padded nor filled.
const MOST_BYTES: u64 = 16 << 20;
const MOST_FILLERS: u64 = 250;
/// The number of inodes for a fixture that runs out of them, where mkfs lets us choose.
const FEW_INODES: u32 = 16;

/// What mkfs is told.
#[derive(Clone, Debug)]
pub struct Recipe {
    format: Format,
    /// With its fillers among the items.
    pub fixture: Fixture,
    size: Option<u64>,
    inodes: Option<u32>,
}

/// Makes the image in `folder`. `empty` is an empty one of the format.
pub fn build(
    fixture: &Fixture,
    (format, empty): (Format, &Volume),
    requirements: &Requirements,
    folder: &Path,
) -> Result<(Recipe, Snapshot)> {
    let path = folder.join("image");
    let has_size_choice = empty.limits().has_size_choice;
    let mut recipe = Recipe {
        format,
        fixture: fixture.clone(),
        size: end_of_blocks(empty).filter(|end| *end <= MOST_BYTES && !fixture.is_short),
        inodes: (matches!(fixture.room, Room::Inodes(_)) && has_size_choice).then_some(FEW_INODES),
    };
    recipe.make(requirements, &path)?;
    let open = || OpenOptions::new().format(format).check(false).open_writable(&path);
    if fixture.room != Room::Plenty {
        let image = open()?;
        if has_size_choice && !empty.geometry().grows {
            recipe.size = Some(path.metadata().at_host(&path)?.len());
        }
        recipe.fixture = fill(&image, recipe.fixture, requirements)?;
        drop(image);
        recipe.make(requirements, &path)?;
    }
    for item in recipe.removed() {
        Remove::new().recursive(true).remove(&open()?, &item.path)?;
    }
    Ok((recipe, Snapshot::take(&path)?))
}

impl Recipe {
    fn removed(&self) -> impl Iterator<Item = &FixtureItem> {
        self.fixture.items.iter().rev().filter(|item| item.is_removed)
    }

    fn make(&self, requirements: &Requirements, path: &Path) -> Result<()> {
        let Self { format, fixture, size, inodes } = self;
        let builder = Builder::new().format(*format).size(*size).inodes(*inodes);
        let mut builder = builder.scatter(fixture.scatter).force(true).sync(false);
        if fixture.items.len() > format.course().most_nodes {
            fail!(NoSpace);
        } else if fixture.items.iter().any(|item| item.path.contains(':')) {
            // In the command of a report, mkfs would end the name there.
            fail!(InvalidInput);
        }
        for (number, item) in fixture.items.iter().enumerate() {
            let host = path.with_extension(number.to_string());
            builder = builder.spec(match item.content {
                None if !requirements.can_name(&item.path, FileType::Directory) => {
                    fail!(NotPermitted)
                }
                None => Spec::directory(&item.path)?,
                Some(Data { len: 0, .. }) => Spec::empty_file(&item.path)?,
                Some(data) => {
                    std::fs::write(&host, data.bytes()).at_host(&host)?;
                    Spec::file(&item.path, host)?
                }
            });
        }
        builder.create(path).map(drop)
    }

    /// The mkfs command, and the rmimg command if there is anything to remove.
    pub fn commands(&self) -> Vec<String> {
        let image = self.format.course().image_name;
        let format = quote(self.format.to_string());
        let mut mkfs = format!("mkfs -q -t {format}");
        let inodes = self.inodes.map(u64::from);
        for (option, value) in
            [("--size", self.size), ("--inodes", inodes), ("--seed", self.fixture.scatter)]
        {
            let _ = value.map(|value| write!(mkfs, " {option} {value}"));
        }
        // mkfs makes a missing parent when it gets to the first thing in it.
        let items = &self.fixture.items;
        let is_implied =
            |at: usize| items.get(at + 1).is_some_and(|next| parent(&next.path) == items[at].path);
        let specs: Vec<String> =
            (0..items.len()).filter(|at| !is_implied(*at)).map(|at| spec(&items[at])).collect();
        let mkfs = format!("{mkfs} {image} {}", shell::with_braces(&specs)).trim_end().to_owned();
        let removed: Vec<String> = self.removed().map(|item| quote(&item.path)).collect();
        let rmimg = (!removed.is_empty())
            .then(|| format!("rmimg -r -t {format} {image} {}", removed.join(" ")));
        [mkfs].into_iter().chain(rmimg).collect()
    }
}

fn spec(item: &FixtureItem) -> String {
    match item.content {
        None => quote(format!("{}/", item.path)),
        Some(Data { len: 0, .. }) => quote(&item.path),
        Some(data) => format!("{}:<({})", quote(&item.path), shell::plain_source(data)),
    }
}

/// Finds, by trying them, the files of zeros that leave as much room as the fixture asks for.
fn fill(image: &Image, mut fixture: Fixture, requirements: &Requirements) -> Result<Fixture> {
    let (room, block) = (fixture.room, requirements.block);
    let surplus = || {
        let usage = image.with_volume(|volume| volume.usage())?;
        match room {
            Room::Blocks(_) if usage.free_blocks * block > MOST_BYTES => fail!(Unsupported),
            Room::Inodes(_) if usage.inodes == 0 || usage.free_inodes > MOST_FILLERS => {
                fail!(Unsupported)
            }
            Room::Blocks(left) => Ok(usage.free_blocks as i64 - left as i64),
            Room::Inodes(left) => Ok(usage.free_inodes as i64 - left as i64),
            Room::Plenty => Result::Ok(0),
        }
    };
    let max_file = image.with_volume(|volume| volume.limits().max_file);
    let directory = if requirements.root_holds_files { "/".into() } else { format!("/{FILLER}") };
    for number in 0..MOST_FILLERS {
        let blocks = surplus()?;
        if blocks <= 0 {
            return Ok(fixture);
        }
        let path = requirements.file_in(&directory, &format!("{FILLER}{number}"));
        image.create_dir_all(parent(&path))?;
        let file = image.create_file(&path)?;
        let mut len = match room {
            Room::Blocks(_) => (blocks as u64 * block).min(max_file),
            _ => 0,
        };
        while len > 0 && (file.set_len(len).is_err() || surplus()? < 0) {
            len = len.saturating_sub(block);
        }
        fixture = fixture.add(&path, Some(Data { len, pattern: Pattern::Zeros }));
    }
    fail!(Unsupported)
}
