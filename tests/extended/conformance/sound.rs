//! What must hold for an image without damage.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;

use regex_lite::Regex;

use super::Tally;
use super::subject::{Subject, Verdict, lines, lines_not_in, require, run};
use crate::manifest::Manifest;

/// How the note beside an xv6 image gives its geometry.
const LAYOUT: &str = concat!(
    r"Layout: ([a-z0-9-]+), (\d+)-byte blocks, (\d+) blocks, (\d+) inodes, ",
    r"log of (\d+), (\d+) direct"
);

pub fn check(subject: &Subject, format: &str, tally: &mut Tally) {
    let is_right = |found: Verdict<Manifest>| equals_manifest(subject, &found?);
    tally.check("is detected", is_detected(subject, format));
    tally.check("is clean", subject.exits(0, "$FSCK img"));
    tally.check("extracts to its manifest", is_right(subject.extract("tree", &[0])));
    for extension in subject.image.extensions() {
        if let Some(flags) = extension.strip_prefix("fsck-") {
            tally.check(&format!("matches {extension}"), prints_as_the_original(subject, flags));
        }
    }
    if subject.has("args") {
        tally.check("is rebuilt byte for byte", is_rebuilt(subject, format));
    }
    if subject.can_mount {
        tally.check("mounts to its manifest", is_right(subject.mount("defaults")));
    }
    tally.check("converts to another format", converts(subject));
    tally.check("is unchanged by reading", subject.is_unchanged());
    tally.check("has its warnings mended", subject.exits(0, "$FSCK -r img"));
    tally.check("is the same tree afterwards", is_right(subject.extract("mended", &[0])));
}

fn is_same_text(found: &[u8], expected: &[u8]) -> Verdict {
    let lacking = lines_not_in(found, expected, "lacking");
    let extra = lines_not_in(expected, found, "extra");
    require(found == expected, format!("the lines or their order differ\n{lacking}{extra}"))
}

fn equals_manifest(subject: &Subject, found: &Manifest) -> Verdict {
    require(found.unreadable.is_empty(), found.unreadable.join("\n"))?;
    is_same_text(&found.to_bytes(), &subject.read("manifest")?)
}

fn is_detected(subject: &Subject, format: &str) -> Verdict {
    let info = subject.output(0, "$LSIMG --info img")?.stdout;
    let info = String::from_utf8_lossy(&info);
    let described = info.lines().find_map(|line| line.strip_prefix("format: "));
    let detected = described.and_then(|words| words.trim_start().split(',').next());
    require(detected == Some(format), format!("its folder says {format}\n{info}"))
}

fn prints_as_the_original(subject: &Subject, flags: &str) -> Verdict {
    let printed = subject.output(0, &format!("$FSCK -{flags} img"))?.stdout;
    is_same_text(&printed, &subject.read(&format!("fsck-{flags}"))?)
}

/// The options of mkfs that choose the image's geometry.
fn geometry(subject: &Subject, format: &str) -> Verdict<String> {
    let note = subject.read("txt").unwrap_or_default();
    let note = String::from_utf8_lossy(&note);
    let Some(layout) = Regex::new(LAYOUT)?.captures(&note) else {
        return Ok(format!("-t {format}"));
    };
    let (_, [kernel, block_size, blocks, inodes, log, direct]) = layout.extract();
    let kernel = if direct == "12" { kernel } else { "lab" };
    let size = block_size.parse::<u64>()? * blocks.parse::<u64>()?;
    Ok(format!("-t {format}:{kernel},log={log} --size {size} --inodes {inodes}"))
}

fn is_rebuilt(subject: &Subject, format: &str) -> Verdict {
    let (options, arguments) = (geometry(subject, format)?, subject.read("args")?);
    let mut mkfs = subject.sh.command(&format!(r#"$MKFS {options} ../rebuilt "$@""#));
    // Bash takes its first argument for $0.
    mkfs.arg("bash").args(lines(&arguments).map(OsStr::from_bytes));
    run(mkfs.current_dir(subject.sh.path("tree")), &[0])?;
    require(subject.sh.have_same_bytes("rebuilt", "img")?, "mkfs makes other bytes")
}

fn converts(subject: &Subject) -> Verdict {
    subject.exits(0, "$MKFS -q -t lard converted -d img --skip-unsupported")?;
    subject.exits(0, "$FSCK --strict converted")
}
