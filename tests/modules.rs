//! The modules that do what the programs do, as a grader or a build script sees them.

#![allow(clippy::unwrap_used)]

use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use chalkfs::build::{Builder, Spec};
use chalkfs::copy::{CopyIn, CopyOut, Remove};
use chalkfs::inspect::{Change, Checker, Compare, Inspector};
use chalkfs::{ErrorKind, Format, Image};

/// A folder in which `tree` holds `docs/a.txt` and `docs/b.txt`.
struct Scratch(tempfile::TempDir);

impl Scratch {
    fn new() -> Self {
        let scratch = Self(tempfile::tempdir().unwrap());
        fs::create_dir_all(scratch.path("tree/docs")).unwrap();
        fs::write(scratch.path("tree/docs/a.txt"), [b'a'; 1500]).unwrap();
        fs::write(scratch.path("tree/docs/b.txt"), "b").unwrap();
        scratch
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn image(&self, name: &str, format: Format) -> PathBuf {
        let path = self.path(name);
        Builder::new().format(format).source(self.path("tree")).create(&path).unwrap();
        path
    }
}

fn format(name: &str) -> Format {
    name.parse().unwrap()
}

fn changes(left: &Path, right: &Path) -> Vec<(PathBuf, Change)> {
    let left = Inspector::open(left).unwrap();
    let right = Inspector::open(right).unwrap();
    let differences = left.diff(&right, "/", Compare::Content).unwrap().map(Result::unwrap);
    differences.map(|difference| (difference.path().into(), difference.change())).collect()
}

#[test]
fn a_tree_is_built_and_extracted_in_every_format() {
    for format in Format::all() {
        let scratch = Scratch::new();
        let image = Image::open(scratch.image("img", format)).unwrap();

        CopyOut::new().recursive(true).copy(&image, ["/"], scratch.path("out")).unwrap();

        assert_eq!(image.format(), format);
        assert_eq!(fs::read(scratch.path("out/docs/a.txt")).unwrap(), [b'a'; 1500]);
    }
}

#[test]
fn a_refused_build_gives_every_cause_and_no_image() {
    let scratch = Scratch::new();
    let too_long = |letter: &str| Spec::empty_file(format!("/{}", letter.repeat(99))).unwrap();

    let built = Builder::new().spec(too_long("a")).spec(too_long("b")).create(scratch.path("img"));

    let kinds: Vec<_> = built.unwrap_err().causes().iter().map(|cause| cause.kind()).collect();
    assert_eq!(kinds, [ErrorKind::NameTooLong; 2]);
    assert!(!scratch.path("img").exists());
}

#[test]
fn a_tar_of_an_image_builds_the_same_tree() {
    let scratch = Scratch::new();
    let original = scratch.image("img", format("lard"));

    CopyOut::new().tar(&Image::open(&original).unwrap(), ["/"], scratch.path("tar")).unwrap();
    Builder::new().source(scratch.path("tar")).create(scratch.path("copy")).unwrap();

    assert_eq!(changes(&original, &scratch.path("copy")), []);
}

#[test]
fn a_diff_names_what_was_copied_in_and_removed() {
    let scratch = Scratch::new();
    let expected = scratch.image("expected", format("sfs"));
    let changed = scratch.image("changed", format("lard"));

    CopyIn::new().copy(&changed, [scratch.path("tree/docs/b.txt")], "/docs/a.txt").unwrap();
    Remove::new().remove(&Image::open_writable(&changed).unwrap(), "/docs/b.txt").unwrap();

    let found = changes(&changed, &expected);
    let named: Vec<_> = found.iter().map(|(path, change)| (path.to_str(), change.name())).collect();
    assert_eq!(named, [(Some("/docs/a.txt"), "content"), (Some("/docs/b.txt"), "missing")]);
}

#[test]
fn a_directory_is_removed_only_recursively() {
    let scratch = Scratch::new();
    let image = Image::open_writable(scratch.image("img", format("sfs"))).unwrap();

    assert!(Remove::new().remove(&image, "/docs").is_err());
    Remove::new().recursive(true).remove(&image, "/docs").unwrap();

    assert!(image.read_dir("/").unwrap().is_empty());
}

#[test]
fn stat_and_explain_agree_on_where_a_file_is() {
    for format in Format::all() {
        let scratch = Scratch::new();
        let inspector = Inspector::open(scratch.image("img", format)).unwrap();

        let start = inspector.stat("/docs/a.txt").unwrap().blocks()[0].offset();
        let said = inspector.explain(start + 8).unwrap().to_string();

        assert!(said.contains("/docs/a.txt"), "{format}: {said}");
    }
}

#[test]
fn a_checker_finds_rehearses_and_repairs() {
    let scratch = Scratch::new();
    let path = scratch.image("img", format("sfs"));
    let whole = fs::read(&path).unwrap();
    // The block table's entry for the first block of a.txt: its chain now ends there.
    let file = fs::File::options().write(true).open(&path).unwrap();
    file.write_all_at(&[0xfe, 0xff], 0x1014).unwrap();
    let damaged = fs::read(&path).unwrap();

    assert!(!Checker::new().check(&path).unwrap().repair().found().is_clean());
    assert!(!Checker::new().rehearse(&path).unwrap().repair().actions().is_empty());
    assert!(fs::read(&path).unwrap() == damaged);

    assert!(Checker::new().repair(&path).unwrap().repair().remaining().is_clean());
    assert!(fs::read(&path).unwrap() == whole);
}
