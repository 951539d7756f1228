//! Looking inside an image, sound or damaged. Everything here reads from one survey.

mod diff;
mod examine;
mod explain;
mod listing;
mod map;
mod stat;
mod table;

pub(crate) use diff::{Change, Difference, diff};
pub(crate) use examine::{Examined, examine};
pub(crate) use map::{Map, Use};
pub(crate) use stat::{Decoded, Stat};

use crate::check::{self, NodeIx, Step, Survey};
use crate::error::Result;
use crate::format::{Block, Field, Shown};
use crate::text::{components, escape, hex};
use crate::volume::Volume;

pub(crate) struct Inspector {
    pub volume: Volume,
    pub survey: Survey,
}

impl Inspector {
    pub fn new(mut volume: Volume) -> Result<Self> {
        let survey = check::survey_for_reading(&mut volume)?;
        Ok(Self { volume, survey })
    }

    /// The last step of a path, or None for the root. Unlike a reader's lookup, this reaches
    /// damaged entries, and takes a name in the escaped form that listings show.
    pub fn find(&self, path: &[u8]) -> Option<Option<Step<'_>>> {
        components(path).try_fold(None, |at: Option<Step>, name| {
            let directory = at.map_or(Some(NodeIx::ROOT), |step| step.node)?;
            let named =
                |matches: &dyn Fn(&Step) -> bool| self.survey.entries(directory).find(matches);
            named(&|step| *step.slot.name == *name)
                .or_else(|| named(&|step| escape(&step.slot.name).as_bytes() == name))
                .map(Some)
        })
    }

    pub fn node(&mut self, path: &[u8]) -> Result<NodeIx> {
        let found =
            self.find(path).and_then(|step| step.map_or(Some(NodeIx::ROOT), |step| step.node));
        if let Some(node) =
            found.filter(|node| self.survey[*node].record.is_dir() || !path.ends_with(b"/"))
        {
            return Ok(node);
        }
        // The volume follows symlinks and `..`, or says what is wrong with the path.
        let found = self.volume.resolve(path, false).and_then(|id| self.volume.record(id));
        found.and_then(|record| self.survey.node_of(record.address)).map_err(|error| error.at(path))
    }

    /// The nodes that own a block, each with the block's position in its content if it has one.
    fn owners(&self, block: Block) -> Vec<(NodeIx, Option<u32>)> {
        let owner = |node: NodeIx| {
            let (layout, mut position) = (&self.survey[node].layout, 0);
            for run in layout.data.runs() {
                if run.contains(&block.0) {
                    return Some((node, Some(position + (block.0 - run.start))));
                }
                position += run.end - run.start;
            }
            layout.extra.contains(&block).then_some((node, None))
        };
        self.survey.node_indices().filter_map(owner).take(8).collect()
    }

    /// The value of a field whose structure starts at `base`, as text.
    fn show(&self, field: Field, base: u64) -> Result<String> {
        let bytes = self.volume.store.bytes(base, field.offset + field.len)?;
        Ok(match field.shown {
            Shown::Text => format!("'{}'", escape(field.get_text(&bytes))),
            Shown::Hex if field.len > 8 => hex(field.bytes(&bytes)),
            Shown::Hex => format!("{:#x} ({0})", field.get(&bytes)),
            Shown::Octal => format!("0{:o}", field.get(&bytes)),
            Shown::Decimal => field.get(&bytes).to_string(),
            Shown::Signed => field.signed(field.get(&bytes)).to_string(),
            Shown::Time => format!(
                "{} ({})",
                field.get(&bytes) as i64,
                crate::clock::format_utc(field.get(&bytes) as i64)
            ),
        })
    }
}
