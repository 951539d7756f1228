//! What fsck prints on standard output. Graders parse it, so it is the SFS original's to the byte.

use std::io::Write;

use clap::Args;

use crate::check::NodeIx;
use crate::error::{ErrorKind, Result};
use crate::inspect::Inspector;
use crate::text::escape;

const DIRECTORY_FLAG: u64 = 1 << 31;
const NO_BLOCK: u64 = 0xfffe;

#[derive(Args, Debug, PartialEq, Eq, Default)]
#[group(id = "listing", multiple = true)]
#[command(next_help_heading = "Listing")]
pub(super) struct Listing {
    /// List every entry: size, first block and path, in hex
    #[arg(short, long)]
    list: bool,
    /// Print the MD5 of each file
    #[arg(short = 'd', long)]
    md5: bool,
    /// Print the content of each file
    #[arg(short = 'c', long)]
    file_contents: bool,
    /// Print the blocks of each file, in hex
    #[arg(short = 'b', long)]
    file_blocklist: bool,
    /// Print the block table, in hex
    #[arg(short = 't', long)]
    pub dump_blocktable: bool,
}

impl Listing {
    pub fn is_wanted(&self) -> bool {
        *self != Self::default()
    }

    pub fn write(&self, image: &Inspector, out: &mut dyn Write) -> Result<()> {
        if self.list || self.md5 || self.file_contents || self.file_blocklist {
            let digests = if self.md5 { image.digests()? } else { Vec::new() };
            image.list(NodeIx::ROOT, |row| {
                row.node
                    .map_or(Ok(()), |node| self.write_entry(image, (node, row.path), &digests, out))
            })?;
        }
        if self.dump_blocktable {
            image.write_block_table(out)?;
        }
        Ok(out.flush()?)
    }

    fn write_entry(
        &self,
        image: &Inspector,
        (node, path): (NodeIx, &[u8]),
        digests: &[Option<md5::Digest>],
        out: &mut dyn Write,
    ) -> Result<()> {
        let (record, data) = (&image.survey[node].record, &image.survey[node].layout.data);
        if record.is_dir() && !self.list {
            return Ok(());
        }
        match digests.get(node.index()) {
            Some(Some(digest)) => write!(out, "{digest:x}  ")?,
            Some(None) => write!(out, "{}  ", if record.is_dir() { " " } else { "?" }.repeat(32))?,
            None => {}
        }
        if self.list {
            let size = if record.is_dir() { DIRECTORY_FLAG } else { record.size };
            write!(
                out,
                "{size:08x} {:04x}  ",
                data.first().map_or(NO_BLOCK, |block| block.0.into())
            )?;
        }
        writeln!(out, "{}{}", escape(path), if record.is_dir() { "/" } else { "" })?;
        if self.file_blocklist && !record.is_dir() {
            write!(out, " Blocklist: ")?;
            data.blocks().try_for_each(|block| write!(out, "{:04x} ", block.0))?;
            writeln!(out, "\n")?;
        }
        if self.file_contents && !record.is_dir() {
            // The findings say what is wrong with a file that cannot be shown.
            image.write_content(node, out).or_else(|error| {
                if error.kind() == ErrorKind::Damaged { Ok(()) } else { Err(error) }
            })?;
            writeln!(out, "\n")?;
        }
        Ok(())
    }
}
