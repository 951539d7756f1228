//! The fields and blocks that differ between two states of one image.

use super::inspector::Inspector;
use crate::check::{Locator, PartKind, Value};
use crate::device::CHUNK;
use crate::error::{Result, fail};
use crate::text::{count, hex};

/// Of bytes that are no field, so many are shown, from the first that differs.
const SHOWN: usize = 16;
const LENGTH: &str = "length of the image file";

/// One field, or one block's worth of other bytes, that differs between two states of an image. It
/// displays as one line with every name escaped.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct FieldChange {
    offset: u64,
    length: u64,
    name: String,
    values: [Value; 2],
    /// The same for people.
    #[cfg_attr(
        not(all(feature = "fuse", target_os = "linux")),
        allow(dead_code, reason = "only a trial shows them")
    )]
    pub(crate) shown: [String; 2],
    text: String,
    /// `text` with the handout's names for the values.
    named_text: Option<String>,
    is_field: bool,
    #[cfg_attr(
        not(all(feature = "fuse", target_os = "linux")),
        allow(dead_code, reason = "only a trial asks")
    )]
    pub(crate) is_size: bool,
    pub(crate) first_difference: u64,
}

#[cfg(all(feature = "fuse", target_os = "linux"))]
impl FieldChange {
    /// False for the length of the file.
    pub(crate) fn is_of_bytes(&self) -> bool {
        self.name != LENGTH
    }

    /// The same with the offset of its field, or else of its first changed byte.
    pub(crate) fn for_people(&self) -> Self {
        let offset = if self.is_field { self.offset } else { self.first_difference };
        Self { offset, ..self.clone() }
    }
}

impl FieldChange {
    /// Where it starts in the image.
    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// Its bytes. Not all of them need differ.
    pub fn length(&self) -> u64 {
        self.length
    }

    /// What the format calls it, with what it lies in.
    pub fn name(&self) -> &str {
        &self.name
    }

    /// False for content, padding and blocks that nothing owns.
    pub fn is_field(&self) -> bool {
        self.is_field
    }

    /// Its earlier value. For other bytes than a field, a few in hex, from the first that differs.
    pub fn before(&self) -> &Value {
        &self.values[0]
    }

    /// Its later value, in the same form.
    pub fn after(&self) -> &Value {
        &self.values[1]
    }
}

/// With `{:#}`, a mark or a flag has the handout's name beside its number.
impl std::fmt::Display for FieldChange {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        let text = if out.alternate()
            && let Some(named) = &self.named_text
        {
            named
        } else {
            &self.text
        };
        write!(out, "{:#x}: {}: {text}", self.offset, self.name)
    }
}

/// The earlier state comes first in each pair.
struct FieldChanges<'a> {
    states: [&'a Inspector; 2],
    anatomies: [Locator<'a>; 2],
    position: u64,
    /// The bytes from `buffered` on.
    buffers: [Vec<u8>; 2],
    buffered: u64,
    has_told_length: bool,
}

impl Inspector {
    /// Lists what differs in a later state of this image, in the order of the offsets. What one file
    /// lacks counts as zeros, and a change of length comes last.
    ///
    /// ```
    /// use chalkfs::inspect::Inspector;
    /// # let scratch = tempfile::tempdir()?;
    /// # let [old, new] = ["a", "b"].map(|name| scratch.path().join(name));
    /// chalkfs::Image::create(&old, "sfs".parse()?)?.write("/motd", "hello")?;
    /// std::fs::copy(&old, &new)?;
    /// chalkfs::Image::open_writable(&new)?.rename("/motd", "/news")?;
    ///
    /// let [old, new] = [Inspector::open(old)?, Inspector::open(new)?];
    /// let changes = old.changes_to(&new)?.collect::<Result<Vec<_>, _>>()?;
    /// assert_eq!(changes[0].to_string(), "0x10: name in entry 0 of /: 'motd' -> 'news' (for /news)");
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    pub fn changes_to<'a>(
        &'a self,
        later: &'a Self,
    ) -> Result<impl Iterator<Item = Result<FieldChange>> + use<'a>> {
        let shape = |image: &Self| {
            (
                image.format(),
                image.volume.geometry().block_size,
                image.volume.geometry().inodes.clone(),
            )
        };
        if shape(self) != shape(later) {
            let [one, other] = [self, later].map(|image| image.info().exact_format());
            let how = if self.format() == later.format() {
                "their geometry differs".into()
            } else {
                format!("one is {one} and the other {other}")
            };
            fail!(
                InvalidInput,
                "these are not two states of one image, as {how}; compare their files instead"
            );
        }
        let anatomies = [self.locator()?, later.locator()?];
        let buffers = Default::default();
        Ok(FieldChanges {
            states: [self, later],
            anatomies,
            position: 0,
            buffers,
            buffered: 0,
            has_told_length: false,
        })
    }
}

impl FieldChanges<'_> {
    fn lengths(&self) -> [u64; 2] {
        self.states.map(|state| state.volume.store.len())
    }

    fn next_difference(&mut self) -> Result<Option<u64>> {
        let end = self.lengths().into_iter().max().unwrap_or(0);
        while self.position < end {
            if self.position >= self.buffered + self.buffers[0].len() as u64 {
                self.buffered = self.position;
                for (state, buffer) in self.states.iter().zip(&mut self.buffers) {
                    buffer.resize((end - self.position).min(CHUNK as u64) as usize, 0);
                    state.volume.store.read_once(self.position, buffer)?;
                }
            }
            let [old, new] = self
                .buffers
                .each_ref()
                .map(|buffer| &buffer[(self.position - self.buffered) as usize..]);
            if old != new {
                return Ok(old
                    .iter()
                    .zip(new)
                    .position(|(old, new)| old != new)
                    .map(|first| self.position + first as u64));
            }
            self.position += old.len() as u64;
        }
        Ok(None)
    }

    fn describe(&mut self, offset: u64) -> Result<FieldChange> {
        let [earlier, later] = &self.anatomies;
        let spot = later.locate_since(earlier, offset)?;
        let name = later.stray_block(offset).unwrap_or_else(|| spot.title());
        let is_field = matches!(spot.part, PartKind::Field(_) | PartKind::Marks);
        let start = if is_field {
            spot.bytes.start
        } else {
            spot.bytes.start.max(self.position).max(offset.saturating_sub(CHUNK as u64))
        };
        let end = spot
            .bytes
            .end
            .min(offset + CHUNK as u64)
            .min(self.lengths().into_iter().max().unwrap_or(0))
            .max(offset + 1);
        let len = if is_field { spot.bytes.end - start } else { end - start } as usize;
        self.position = start + len as u64;
        let [old, new] = [
            self.states[0].volume.store.bytes(start, len)?,
            self.states[1].volume.store.bytes(start, len)?,
        ];
        let sample = |bytes: &[u8]| {
            hex(&bytes[(offset - start) as usize..][..SHOWN.min((self.position - offset) as usize)])
        };
        let (values, text) = match spot.field() {
            // A text can change after its NUL.
            Some(field) if field.show(&old) != field.show(&new) => (
                [&old, &new].map(|bytes| Value::of(field, bytes)),
                format!("{} -> {}", field.show(&old), field.show(&new)),
            ),
            _ => {
                let differing = count(
                    old.iter().zip(&new).filter(|(old, new)| old != new).count() as u64,
                    "byte",
                );
                let text = format!(
                    "{differing} changed, from {offset:#x}: {} -> {}",
                    sample(&old),
                    sample(&new)
                );
                ([&old, &new].map(|bytes| Value::Text(sample(bytes))), text)
            }
        };
        let remarks = if spot.remarks.is_empty() {
            String::new()
        } else {
            format!(" ({})", spot.remarks.join(", "))
        };
        let shown = match spot.field().filter(|field| field.constants.is_some()) {
            Some(field) => [&old, &new].map(|bytes| field.show_named(bytes)),
            None => values.each_ref().map(ToString::to_string),
        };
        let is_named = spot.field().is_some_and(|field| field.constants.is_some());
        Ok(FieldChange {
            named_text: is_named.then(|| format!("{} -> {}{remarks}", shown[0], shown[1])),
            shown,
            offset: start,
            length: len as u64,
            name,
            first_difference: offset,
            values,
            text: text + &remarks,
            is_field,
            is_size: spot.field().is_some_and(|field| field.is_size),
        })
    }

    fn change_of_length(&mut self) -> Option<FieldChange> {
        let [old, new] = self.lengths();
        (old != new && !std::mem::replace(&mut self.has_told_length, true)).then(|| FieldChange {
            named_text: None,
            shown: [old, new].map(|len| len.to_string()),
            offset: old.min(new),
            first_difference: old.min(new),
            length: old.abs_diff(new),
            name: LENGTH.into(),
            values: [old, new].map(|len| Value::Number(len.into())),
            text: format!("{old} -> {new}"),
            is_field: false,
            is_size: false,
        })
    }
}

impl Iterator for FieldChanges<'_> {
    type Item = Result<FieldChange>;

    fn next(&mut self) -> Option<Result<FieldChange>> {
        let change = self
            .next_difference()
            .and_then(|offset| offset.map(|offset| self.describe(offset)).transpose());
        if change.is_err() {
            self.position = u64::MAX;
        }
        change.transpose().or_else(|| self.change_of_length().map(Ok))
    }
}
