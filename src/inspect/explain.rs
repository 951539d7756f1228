//! What one byte of an image is, in words.

use std::ops::Range;

use super::inspector::Inspector;
use crate::check::PartKind;
use crate::error::{Result, fail};
use crate::finding::Finding;
use crate::text::count;

/// What one byte is, from [`Inspector::explain`]. It displays as one line.
#[derive(Clone, Debug)]
pub struct Explanation {
    parts: Vec<String>,
    findings: Vec<Finding>,
}

impl Explanation {
    /// In words, from the outside in: region, structure, field, value and meaning.
    pub fn parts(&self) -> &[String] {
        &self.parts
    }

    /// The findings at this very offset.
    pub fn findings(&self) -> &[Finding] {
        &self.findings
    }
}

impl std::fmt::Display for Explanation {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str(&self.parts.join(", "))
    }
}

impl Inspector {
    /// The offsets of a block's bytes. Blocks have the numbers that findings and the format's own
    /// pointers use, so block 0 need not be at the start of the image.
    pub fn bytes_of_block(&self, block: u32) -> Result<Range<u64>> {
        let geometry = self.volume.geometry();
        if block >= geometry.blocks.end {
            let last = geometry.blocks.end.saturating_sub(1);
            fail!(InvalidInput, "there is no block {block}; the last one is {last}");
        }
        let bytes = geometry.span(&(block..block + 1));
        Ok(bytes.offset..bytes.end())
    }

    /// Tells which structure, field and file the byte at an offset of the image belongs to.
    pub fn explain(&self, offset: u64) -> Result<Explanation> {
        let len = self.volume.store.len();
        let findings = self.findings_where(|finding| finding.offset() == offset);
        if offset >= len && findings.is_empty() {
            fail!(
                InvalidInput,
                "offset {offset:#x} is past the end of the image, which has {len} bytes ({len:#x})"
            );
        }
        let spot = self.locator()?.locate(offset)?;
        let value = match spot.part {
            PartKind::Field(site) => {
                site.field.show(&self.volume.store.bytes(site.offset(), site.field.len)?)
            }
            _ => {
                let [byte] = self.volume.store.array(offset)?;
                let character = if byte.is_ascii_graphic() {
                    format!(" '{}'", byte as char)
                } else {
                    String::new()
                };
                format!("{byte:#04x}{character}")
            }
        };
        let mut parts = spot.within;
        parts.push(match spot.part {
            PartKind::Field(site) if !site.field.name.is_empty() => {
                format!(
                    "{} ({} at {:#x})",
                    spot.name,
                    count(site.field.len as u64, "byte"),
                    site.offset()
                )
            }
            PartKind::Content(node, first) => format!(
                "byte {} of {}",
                first + (offset - spot.bytes.start),
                self.survey.label(node)
            ),
            _ => spot.name,
        });
        parts.push(format!("value {value}"));
        parts.extend(spot.remarks);
        if offset >= len {
            parts.push("missing: the image file ends before it".into());
        }
        Ok(Explanation { parts, findings })
    }
}
