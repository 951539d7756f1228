//! Every image of a corpus, against the files beside it. `scripts/conformance` runs this.

mod damaged;
mod sound;
mod subject;

use crate::corpus::{corpus, images_in};
use crate::shell::skip_without_fuse;
use subject::{Subject, Verdict};

const MOST_LINES_SHOWN: usize = 20;

/// A check that fails does not stop the others, so that one run shows all that is wrong.
#[derive(Default)]
struct Tally {
    image: String,
    passed: usize,
    failed: usize,
}

impl Tally {
    fn check(&mut self, what: &str, verdict: Verdict) {
        let Err(reason) = verdict else {
            self.passed += 1;
            return;
        };
        self.failed += 1;
        println!("FAIL {}: {what}", self.image);
        for line in reason.to_string().lines().take(MOST_LINES_SHOWN) {
            println!("    {}", line.replace(|c: char| c.is_control() && c != '\t', "?"));
        }
    }
}

#[test]
fn every_image_passes_its_checks() {
    let (corpus, can_mount) = (corpus(), !skip_without_fuse());
    let mut tally = Tally::default();
    // The harness has left its own line open.
    println!();
    for image in images_in(&corpus) {
        let packed = image.file("img.gz");
        let stem = packed.with_file_name(image.name());
        let name = stem.strip_prefix(&corpus).unwrap().to_str().unwrap();
        tally.image = name.into();
        let subject = Subject::unpack(image, can_mount);
        if packed.iter().any(|folder| folder == "damaged") {
            damaged::check(&subject, &mut tally);
        } else {
            sound::check(&subject, name.split('/').next().unwrap(), &mut tally);
        }
    }
    println!("conformance: {} passed, {} failed", tally.passed, tally.failed);
    assert_eq!(tally.failed, 0);
}
