//! What fsck prints on standard output. Graders parse it, so it is the SFS original's to the byte.

use std::io::Write;

use chalkfs::cli::hex;
use chalkfs::inspect::{Digests, Entry, Inspector};
use chalkfs::{ErrorKind, Result, escape};
use clap::Args;

const DIRECTORY_FLAG: u64 = 1 << 31;
const NO_BLOCK: u32 = 0xfffe;

#[derive(Args, Debug, PartialEq, Eq, Default)]
#[group(id = "listing", multiple = true)]
#[command(next_help_heading = "Listing")]
pub struct ListingOptions {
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

/// How `-c` shows a file.
#[derive(Clone, Copy)]
enum ContentColumn {
    Raw,
    /// With a dot for each byte that is neither printable ASCII nor a newline.
    Printable,
}

impl ContentColumn {
    fn write(self, entry: &Entry, out: &mut dyn Write) -> Result<()> {
        if let Self::Raw = self {
            return entry.write_content(out);
        }
        let mut bytes = Vec::new();
        entry.write_content(&mut bytes)?;
        bytes
            .iter_mut()
            .filter(|byte| !matches!(byte, b' '..=b'~' | b'\n'))
            .for_each(|byte| *byte = b'.');
        Ok(out.write_all(&bytes)?)
    }
}

impl ListingOptions {
    pub fn is_wanted(&self) -> bool {
        *self != Self::default()
    }

    pub fn write(&self, image: &Inspector, out: &mut dyn Write) -> Result<()> {
        if self.list || self.md5 || self.file_contents || self.file_blocklist {
            let digests = if self.md5 { Some(image.digests()?) } else { None };
            let is_old_sfs = image.info().exact_format() == "sfs:old".parse()?;
            let content = if is_old_sfs { ContentColumn::Printable } else { ContentColumn::Raw };
            for entry in image.list("/")? {
                self.write_entry(&entry, digests.as_ref(), content, out)?;
            }
        }
        if self.dump_blocktable {
            image.write_block_table(out)?;
        }
        Ok(out.flush()?)
    }

    fn write_entry(
        &self,
        entry: &Entry,
        digests: Option<&Digests>,
        content: ContentColumn,
        out: &mut dyn Write,
    ) -> Result<()> {
        let Some(metadata) = entry.metadata().filter(|metadata| self.list || !metadata.is_dir())
        else {
            return Ok(());
        };
        match digests.map(|digests| digests.of(entry)) {
            Some(Some(digest)) => write!(out, "{}  ", hex(&digest))?,
            Some(None) => {
                write!(out, "{}  ", if metadata.is_dir() { " " } else { "?" }.repeat(32))?
            }
            None => {}
        }
        if self.list {
            let size = if metadata.is_dir() { DIRECTORY_FLAG } else { metadata.stored_len() };
            write!(out, "{size:08x} {:04x}  ", entry.blocks().next().unwrap_or(NO_BLOCK))?;
        }
        if metadata.is_dir() {
            return Ok(writeln!(out, "{}/", escape(entry.path()))?);
        }
        writeln!(out, "{}", escape(entry.path()))?;
        if self.file_blocklist {
            write!(out, " Blocklist: ")?;
            entry.blocks().try_for_each(|block| write!(out, "{block:04x} "))?;
            writeln!(out, "\n")?;
        }
        if self.file_contents {
            match content.write(entry, out) {
                // The findings say what is wrong with a file that cannot be shown.
                Err(error)
                    if matches!(error.kind(), ErrorKind::Damaged | ErrorKind::Unsupported) => {}
                written => written?,
            }
            writeln!(out, "\n")?;
        }
        Ok(())
    }
}
