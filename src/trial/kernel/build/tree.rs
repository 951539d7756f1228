//! The copy of a student's tree in which the kernel is built.

use std::io::Read;
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::error::{AtHost, Result, fail};
use crate::text::escape_name;

/// xv6 has about a hundred files. A tree with far more is the wrong folder.
const MOST_FILES: usize = 20_000;
const MOST_BYTES: u64 = 1 << 30;
const MAKEFILES: [&str; 3] = ["GNUmakefile", "makefile", "Makefile"];
/// ELF, and Mach-O of 64 bits.
const PROGRAM_STARTS: [&[u8]; 2] = [b"\x7fELF", b"\xcf\xfa\xed\xfe"];

pub struct Tree {
    pub original: PathBuf,
    pub copy: PathBuf,
    /// Each file's path within both, the shallowest first.
    pub files: Vec<PathBuf>,
}

/// What an earlier build has left may be stale, or be for another machine.
fn is_left_out(name: &str) -> bool {
    name == ".git" || name.contains(".img") || name.ends_with(".o") || name.ends_with(".d")
}

/// The folders and the files. Symlinks are followed, so that no write in the copy can go through one.
fn list(tree: &Path) -> Result<[Vec<PathBuf>; 2]> {
    let (mut folders, mut files, mut bytes) = (vec![PathBuf::new()], Vec::new(), 0);
    let identity = |path: &Path| path.metadata().ok().map(|own| (own.dev(), own.ino()));
    let mut at = 0;
    while let Some(folder) = folders.get(at).cloned() {
        at += 1;
        let entries = std::fs::read_dir(tree.join(&folder)).at_host(&tree.join(&folder))?;
        let mut names: Vec<_> = entries.flatten().map(|entry| entry.file_name()).collect();
        names.sort();
        for name in names.iter().filter(|name| !is_left_out(&name.to_string_lossy())) {
            let path = folder.join(name);
            let Ok(metadata) = tree.join(&path).metadata() else { continue };
            let own = Some((metadata.dev(), metadata.ino()));
            if metadata.is_file() {
                bytes += metadata.len();
                files.push(path);
            } else if metadata.is_dir()
                && tree.join(&folder).ancestors().all(|up| identity(up) != own)
            {
                folders.push(path);
            }
        }
        if files.len() + folders.len() > MOST_FILES || bytes > MOST_BYTES {
            fail!(
                InvalidInput,
                "{} holds more than {MOST_FILES} files or 1 GiB, which is too much to copy; name the folder that has xv6's Makefile",
                escape_name(tree)
            );
        }
    }
    Ok([folders, files])
}

/// Returns false for a program, which make has to build again.
fn copy_file(from: &Path, to: &Path) -> Result<bool> {
    let mut start = Vec::new();
    let source = std::fs::File::open(from).at_host(from)?;
    (&source).take(4).read_to_end(&mut start).at_host(from)?;
    if PROGRAM_STARTS.contains(&&start[..]) {
        return Ok(false);
    }
    std::fs::copy(from, to).at_host(from)?;
    // A zip file loses the right to run the build's scripts.
    let mode = if start.starts_with(b"#!") { 0o755 } else { 0o644 };
    let old = source.metadata().at_host(from)?;
    std::fs::set_permissions(to, PermissionsExt::from_mode(old.mode() & 0o777 | mode))
        .at_host(to)?;
    std::fs::File::open(to).and_then(|copy| copy.set_modified(old.modified()?)).at_host(to)?;
    Ok(true)
}

impl Tree {
    pub fn copy(given: &Path, scratch: &Path) -> Result<Self> {
        if !given.is_dir() {
            fail!(
                InvalidInput,
                "{} is not a folder; name the one that has xv6's Makefile",
                escape_name(given)
            );
        } else if !MAKEFILES.iter().any(|name| given.join(name).is_file()) {
            let place =
                if given == Path::new(".") { "this folder".into() } else { escape_name(given) };
            fail!(
                InvalidInput,
                "{place} has no Makefile; name the folder in which you run 'make qemu'"
            );
        }
        let (original, copy) = (given.canonicalize().at_host(given)?, scratch.join("tree"));
        let [folders, all] = list(&original)?;
        for folder in folders {
            std::fs::create_dir_all(copy.join(folder)).at_host(&copy)?;
        }
        let mut files = Vec::new();
        for file in all {
            if copy_file(&original.join(&file), &copy.join(&file))? {
                files.push(file);
            }
        }
        Ok(Self { original, copy, files })
    }

    /// The shallowest file of this name.
    pub fn find(&self, name: &str) -> Option<&Path> {
        let named =
            || self.files.iter().filter(|file| file.file_name().is_some_and(|own| own == name));
        // A second tree, or a backup, may lie beside the folder `user`.
        named()
            .find(|file| file.parent() == Some(Path::new("user")))
            .or(named().next())
            .map(|file| &**file)
    }

    /// As the student has it. It is empty if it cannot be read.
    pub fn text(&self, file: &Path) -> String {
        let bytes = std::fs::read(self.original.join(file)).unwrap_or_default();
        // Windows editors start a file with this mark, which would hide its first #include.
        String::from_utf8_lossy(&bytes).trim_start_matches('\u{feff}').into()
    }

    pub fn replace(&self, file: &Path, content: impl AsRef<[u8]>) -> Result<()> {
        let path = self.copy.join(file);
        std::fs::write(&path, content).at_host(&path)
    }

    /// Today's compilers warn of things in stock xv6, and a warning is not what this trial is about.
    pub fn allow_warnings(&self) -> Result<()> {
        const OPTION: &[u8] = b"-Werror";
        let is_makefile = |file: &&PathBuf| MAKEFILES.iter().any(|name| file.as_os_str() == *name);
        for file in self.files.iter().filter(is_makefile) {
            let mut text = std::fs::read(self.copy.join(file)).at_host(file)?;
            for at in 0..text.len() {
                let rest = text[at..].strip_prefix(OPTION);
                if rest.is_some_and(|rest| rest.first().is_none_or(u8::is_ascii_whitespace)) {
                    text[at..at + OPTION.len()].fill(b' ');
                }
            }
            self.replace(file, text)?;
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn a_copy_has_no_symlink_and_nothing_from_an_earlier_build() {
        let [tree, scratch] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        let put = |name: &str, text: &str| std::fs::write(tree.path().join(name), text).unwrap();
        put("Makefile", "A = -Werror -Werror=x\nB = -Werror");
        put("real.c", "\u{feff}old");
        put("fs.img", "x");
        put("sh.o", "x");
        put("mkfs", "\x7fELF");
        put("sign.pl", "#!/usr/bin/perl");
        symlink(tree.path().join("real.c"), tree.path().join("sh.c")).unwrap();
        symlink(".", tree.path().join("again")).unwrap();
        let copy = Tree::copy(tree.path(), scratch.path()).unwrap();
        assert_eq!(copy.files, ["Makefile", "real.c", "sh.c", "sign.pl"].map(PathBuf::from));
        assert_eq!(copy.copy.join("sign.pl").metadata().unwrap().mode() & 0o100, 0o100);
        copy.replace(Path::new("sh.c"), "new").unwrap();
        copy.allow_warnings().unwrap();
        assert_eq!(copy.text(Path::new("real.c")), "old");
        let makefile = std::fs::read_to_string(copy.copy.join("Makefile")).unwrap();
        assert_eq!(
            makefile.split_whitespace().collect::<Vec<_>>(),
            ["A", "=", "-Werror=x", "B", "="]
        );
    }
}
