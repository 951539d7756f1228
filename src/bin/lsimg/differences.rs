//! Prints the files that differ between an image and another tree (`--diff`), as text and as JSON.

use std::io::Write;
use std::path::Path;

use chalkfs::cli::json;
use chalkfs::escape;
use chalkfs::inspect::{Change, Difference, Side};
use serde_json::json;

type Differences<'a> = &'a mut dyn Iterator<Item = chalkfs::Result<Difference>>;

/// The host paths of the two sides.
pub struct Files<'a> {
    pub this: &'a Path,
    pub other: &'a Path,
}

impl Files<'_> {
    fn describe(&self, difference: &Difference) -> String {
        let name = |side| escape(if side == Side::This { self.this } else { self.other });
        let detail = difference.detail();
        match difference.change() {
            Change::OnlyIn(side) => format!("only in {}: {detail}", name(side)),
            Change::Unreadable(side) => format!("unreadable in {}: {detail}", name(side)),
            change => format!("{} differs: {detail}", change.name()),
        }
    }

    pub fn key(&self) -> String {
        let [this, other] = [self.this, self.other].map(escape);
        format!("signs: + only in {this}, - only in {other}, ~ differs, ! unreadable")
    }

    pub fn text(&self, differences: Differences, out: &mut dyn Write) -> anyhow::Result<()> {
        for difference in differences {
            let difference = difference?;
            let mark = match difference.change() {
                Change::OnlyIn(Side::This) => '+',
                Change::OnlyIn(Side::Other) => '-',
                Change::Unreadable(_) => '!',
                _ => '~',
            };
            writeln!(out, "{mark} {}: {}", escape(difference.path()), self.describe(&difference))?;
        }
        Ok(out.flush()?)
    }

    pub fn json(&self, differences: Differences, out: &mut dyn Write) -> anyhow::Result<()> {
        let mut array = json::Array::default();
        for difference in differences {
            let difference = difference?;
            let object = json!({ "difference": difference.change().name(), "detail": self.describe(&difference) });
            array.push(out, &json::with_path(difference.path(), object))?;
        }
        array.finish(out)?;
        Ok(out.flush()?)
    }
}
