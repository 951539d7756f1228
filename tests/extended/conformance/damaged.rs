//! What must hold for an image in a folder named `damaged`.

use regex_lite::Regex;

use super::Tally;
use super::subject::{Subject, Verdict, lines_not_in, require};
use crate::manifest::Manifest;

pub fn check(subject: &Subject, tally: &mut Tally) {
    let is_right = |found: Verdict<Manifest>| has_survivors(subject, &found?);
    tally.check("has its damage named", has_its_damage_named(subject));
    tally.check("gives up its healthy files", is_right(subject.extract("tree", &[0, 1])));
    if subject.can_mount {
        tally.check("shows its healthy files in a mount", is_right(subject.mount("ro")));
    }
    tally.check("has its repair rehearsed", subject.exits(4, "$FSCK -r -n img"));
    tally.check("is unchanged so far", subject.is_unchanged());
    tally.check("is repaired", subject.exits(1, "$FSCK -r img"));
    tally.check("is clean afterwards", subject.exits(0, "$FSCK --strict img"));
    tally.check("keeps its survivors", is_right(subject.extract("repaired", &[0])));
    tally.check("has its repair undone", subject.exits(0, "$FSCK --undo img"));
    tally.check("is then as it was", subject.is_unchanged());
}

fn has_its_damage_named(subject: &Subject) -> Verdict {
    let said = subject.output(4, "$FSCK img")?.stderr;
    let said = String::from_utf8_lossy(&said);
    let is_named = Regex::new(r"error \[[a-z-]+\] .*at 0x")?.is_match(&said);
    require(is_named, format!("no error has a code and an offset\n{said}"))
}

fn has_survivors(subject: &Subject, found: &Manifest) -> Verdict {
    if !subject.has("survivors") {
        return Ok(());
    }
    let lost = lines_not_in(&found.to_bytes(), &subject.read("survivors")?, "lacking");
    require(lost.is_empty(), lost)
}
