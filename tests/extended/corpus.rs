//! Finds and unpacks the images of a corpus. `docs/maintainers/testing.md` describes its files.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::shell::Shell;

/// The folder that `CORPUS_DIR` names, or else the main corpus.
pub fn corpus() -> PathBuf {
    let corpus = std::env::var_os("CORPUS_DIR").unwrap_or("../shared/corpus".into());
    Path::new(&corpus).canonicalize().unwrap()
}

pub fn beside_corpus(name: &str) -> PathBuf {
    corpus().with_file_name(name)
}

/// One `NAME.img.gz`, with the files beside it.
pub struct CorpusImage(PathBuf);

/// All that are beneath a folder, of which there must be some.
pub fn images_in(folder: &Path) -> Vec<CorpusImage> {
    let pattern = format!("{}/**/*.img.gz", glob::Pattern::escape(folder.to_str().unwrap()));
    let images: Vec<_> =
        glob::glob(&pattern).unwrap().map(|path| CorpusImage(path.unwrap())).collect();
    assert!(!images.is_empty(), "{} has no images", folder.display());
    images
}

impl CorpusImage {
    pub fn name(&self) -> &str {
        self.0.file_name().unwrap().to_str().unwrap().strip_suffix(".img.gz").unwrap()
    }

    pub fn file(&self, extension: &str) -> PathBuf {
        self.0.with_file_name(format!("{}.{extension}", self.name()))
    }

    /// The extensions of the image and of the files beside it.
    pub fn extensions(&self) -> BTreeSet<String> {
        let prefix = format!("{}.", self.name());
        let entries = std::fs::read_dir(self.0.parent().unwrap()).unwrap();
        let names = entries.map(|entry| entry.unwrap().file_name());
        names.filter_map(|name| Some(name.to_str()?.strip_prefix(&prefix)?.into())).collect()
    }

    pub fn text(&self, extension: &str) -> Option<String> {
        std::fs::read_to_string(self.file(extension)).ok()
    }

    /// A shell with the image as `img`, and a copy as `original`.
    pub fn unpack(&self) -> Shell {
        println!("{}", self.0.display());
        let sh = Shell::new();
        sh.ok(&format!(
            "gzip -dc '{}' | dd of=img conv=sparse iflag=fullblock bs=64K status=none; cp img original",
            self.0.display()
        ));
        sh
    }

    pub fn manifest(&self) -> Option<BTreeSet<String>> {
        Some(self.text("manifest")?.lines().map(String::from).collect())
    }
}
