//! The Makefile's qemu command, changed so that many can run at once, each in a folder of its own and
//! with its console on a pipe.

use std::path::{Path, PathBuf};

use crate::error::{Result, fail};

pub const IMAGE_NAME: &str = "fs.img";
/// These would open a window, a port or another console, or wait for gdb.
const UNWANTED_FLAGS: [&str; 5] = ["-nographic", "-curses", "-s", "-S", "-snapshot"];
const UNWANTED_OPTIONS: [&str; 7] =
    ["-serial", "-monitor", "-display", "-vnc", "-gdb", "-qmp", "-redir"];
const NETWORK_OPTIONS: [&str; 3] = ["-net", "-netdev", "-nic"];

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct QemuCommand {
    pub words: Vec<String>,
    /// The disks in the tree, and the name of each one's copy in a run's folder.
    pub disks: Vec<(PathBuf, String)>,
    /// The file after `-kernel`.
    pub kernel: Option<PathBuf>,
}

impl QemuCommand {
    pub fn new(given: &[String], tree: &Path) -> Result<Self> {
        let mut command = Self::default();
        let mut rest = given.iter().map(String::as_str);
        while let Some(word) = rest.next() {
            if UNWANTED_OPTIONS.contains(&word) {
                rest.next();
            } else if !UNWANTED_FLAGS.contains(&word) {
                command.add(word, tree);
            }
        }
        if command.disks.iter().all(|(_, name)| name != IMAGE_NAME) {
            fail!(DriverFailed, "'make qemu' gives qemu no {IMAGE_NAME}");
        }
        // The boot ROM of the usual network card takes a third of an x86 boot.
        let has_network = given.iter().any(|word| NETWORK_OPTIONS.contains(&&word[..]));
        let network = if has_network { &[][..] } else { &["-nic", "none"] };
        let own = ["-display", "none", "-serial", "mon:stdio", "-no-reboot"].iter().chain(network);
        command.words.extend(own.map(ToString::to_string));
        Ok(command)
    }

    fn add(&mut self, word: &str, tree: &Path) {
        let option = self.words.last().cloned().unwrap_or_default();
        let is_file = tree.join(word).is_file() && (word.contains('/') || !option.is_empty());
        let parts = word.split(',');
        let word = match &option[..] {
            "-drive" => {
                let parts =
                    parts.filter(|part| !part.starts_with("cache=") && *part != "snapshot=on");
                let mut with_copy = |part: &str| match part.strip_prefix("file=") {
                    Some(file) => format!("file={}", self.disk(file, tree)),
                    None => part.into(),
                };
                // No scratch image has to outlive a power cut of the host.
                parts
                    .map(&mut with_copy)
                    .chain(["cache=unsafe".into()])
                    .collect::<Vec<_>>()
                    .join(",")
            }
            "-netdev" | "-net" | "-nic" => {
                let parts: Vec<&str> = parts.filter(|part| !part.starts_with("hostfwd=")).collect();
                parts.join(",") + if parts.first() == Some(&"user") { ",restrict=on" } else { "" }
            }
            _ if is_file && word.ends_with(".img") => self.disk(word, tree),
            _ if is_file => tree.join(word).to_string_lossy().into(),
            _ => word.into(),
        };
        if option == "-kernel" {
            self.kernel = Some(word.clone().into());
        }
        self.words.push(word);
    }

    fn disk(&mut self, file: &str, tree: &Path) -> String {
        let name = file.rsplit('/').next().unwrap_or(file).to_owned();
        self.disks.push((tree.join(file), name.clone()));
        name
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn changed(line: &str) -> (String, Vec<String>) {
        let tree = tempfile::tempdir().unwrap();
        for name in ["kernel", "fs.img", "xv6.img"] {
            std::fs::write(tree.path().join(name), "").unwrap();
        }
        let given: Vec<String> = line.split(' ').map(Into::into).collect();
        let command = QemuCommand::new(&given, tree.path()).unwrap();
        let words = command.words.join(" ").replace(tree.path().to_str().unwrap(), "TREE");
        (words, command.disks.into_iter().map(|(_, name)| name).collect())
    }

    #[test]
    fn a_run_has_its_own_disks_and_opens_no_window_or_port() {
        let (words, disks) = changed(
            "qemu -kernel kernel -nographic -drive file=./fs.img,id=x -netdev user,id=n,hostfwd=udp::1-:2 -s",
        );
        assert_eq!(
            words,
            "qemu -kernel TREE/kernel -drive file=fs.img,id=x,cache=unsafe -netdev user,id=n,restrict=on -display none -serial mon:stdio -no-reboot"
        );
        assert_eq!(disks, ["fs.img"]);
        let (words, disks) = changed("qemu -serial mon:stdio -hdb fs.img xv6.img");
        assert_eq!(
            words,
            "qemu -hdb fs.img xv6.img -display none -serial mon:stdio -no-reboot -nic none"
        );
        assert_eq!(disks, ["fs.img", "xv6.img"]);
    }
}
