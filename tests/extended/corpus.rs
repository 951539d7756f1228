//! Finds and unpacks the images of a corpus. `docs/testing.md` describes its files.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use crate::shell::Shell;

/// A folder beside the main corpus, which `CORPUS_DIR` names.
pub fn beside_corpus(name: &str) -> PathBuf {
    let corpus = std::env::var_os("CORPUS_DIR").unwrap_or("../shared/corpus".into());
    Path::new(&corpus).canonicalize().unwrap().with_file_name(name)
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

/// A directory's lines, as a manifest has them. What cannot be read is left out.
pub fn manifest_of(top: &Path) -> BTreeSet<String> {
    let (mut lines, mut pending) = (BTreeSet::new(), vec![top.to_owned()]);
    while let Some(directory) = pending.pop() {
        for entry in std::fs::read_dir(directory).into_iter().flatten().flatten() {
            let path = entry.path();
            let name = path.strip_prefix(top).unwrap().display().to_string();
            if let Ok(target) = path.read_link() {
                lines.insert(format!("l\t-\t{}\t/{name}", target.display()));
            } else if path.is_dir() {
                lines.insert(format!("d\t-\t-\t/{name}"));
                pending.push(path);
            } else if let Ok(bytes) = std::fs::read(&path) {
                lines.insert(format!("f\t{}\t{:x}\t/{name}", bytes.len(), md5::compute(&bytes)));
            }
        }
    }
    lines
}
