//! Several processes in one directory of a mount. Each is a copy of this test, with a role.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use crate::mounting::each_mount;
use crate::shell::Shell;

const TEST: &str = "races::concurrent_processes_get_no_wrong_answer";
const ROLE: &str = "CHALKFS_TEST_ROLE";
/// The watching roles go on until this file appears, outside the mount.
const STOP: &str = "stop";

/// An emulated machine asks for fewer, as it is many times slower.
fn rounds() -> usize {
    std::env::var("CHALKFS_RACE_ROUNDS").map_or(300, |rounds| rounds.parse().unwrap())
}

/// Content that shows whether it is whole: its first byte gives all the rest.
fn version(number: u8) -> Vec<u8> {
    (0..1 + usize::from(number) * 61).map(|at| number.wrapping_add((at / 7) as u8)).collect()
}

fn record(writer: &str, round: usize) -> String {
    format!("{writer} {round:05}\n")
}

fn save(name: &str) {
    let draft = format!("mnt/d/{name}");
    for round in 0..rounds() {
        fs::write(&draft, version(round as u8)).unwrap();
        fs::rename(&draft, "mnt/d/saved").unwrap();
    }
}

fn append(name: &str) {
    for round in 0..rounds() {
        let line = record(name, round);
        let mut log = File::options().append(true).open("mnt/d/log").unwrap();
        log.write_all(line.as_bytes()).unwrap();
        let all = fs::read_to_string("mnt/d/log").unwrap();
        assert!(all.contains(&line) && !all.contains('\0'), "{line} is not in {all:?}");
    }
}

fn remove_open_files(name: &str) {
    let path = format!("mnt/d/{name}");
    for round in 0..rounds() {
        let content = version(round as u8);
        let (early, late) = content.split_at(content.len() / 2);
        let mut file = File::create_new(&path).unwrap();
        file.write_all(early).unwrap();
        fs::remove_file(&path).unwrap();
        file.write_all(late).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut found = vec![0; content.len()];
        file.read_exact_at(&mut found, 0).unwrap();
        assert!(found == content, "a removed file changed in round {round}");
    }
}

fn read_saved() {
    let content = fs::read("mnt/d/saved").unwrap();
    assert!(content == version(content[0]), "version {} is not whole", content[0]);
    assert_eq!(fs::metadata("mnt/d/saved").unwrap().len() % 61, 1);
}

fn list() {
    let entries = fs::read_dir("mnt/d").unwrap();
    let names: Vec<_> = entries.map(|entry| entry.unwrap().file_name()).collect();
    for lasting in ["saved", "log"] {
        assert_eq!(names.iter().filter(|name| *name == lasting).count(), 1, "{names:?}");
    }
}

fn until_stopped(look: fn()) {
    look();
    while !Path::new(STOP).exists() {
        look();
    }
}

fn play(role: &str) {
    match role.trim_end_matches(char::is_numeric) {
        "save" => save(role),
        "append" => append(role),
        "remove" => remove_open_files(role),
        "read" => until_stopped(read_saved),
        "list" => until_stopped(list),
        _ => panic!("unknown role {role}"),
    }
}

fn start(sh: &Shell, role: &str) -> Child {
    let mut command = Command::new(std::env::current_exe().unwrap());
    command.args(["--exact", TEST]).env(ROLE, role).current_dir(sh.path(""));
    command.stdout(Stdio::piped()).spawn().unwrap()
}

/// What the process printed, if it did not pass.
fn failure(child: Child) -> Option<String> {
    let printed = String::from_utf8(child.wait_with_output().unwrap().stdout).unwrap();
    (!printed.contains("ok. 1 passed")).then_some(printed)
}

#[test]
fn concurrent_processes_get_no_wrong_answer() {
    if let Ok(role) = std::env::var(ROLE) {
        return play(&role);
    }
    for sh in each_mount() {
        fs::write(sh.path("mnt/d/saved"), version(0)).unwrap();
        fs::write(sh.path("mnt/d/log"), "").unwrap();
        let watchers = ["read1", "read2", "read3", "list1"].map(|role| start(&sh, role));
        let writers =
            ["save1", "save2", "append1", "append2", "remove1"].map(|role| start(&sh, role));
        let mut failures: Vec<String> = writers.into_iter().filter_map(failure).collect();
        fs::write(sh.path(STOP), "").unwrap();
        failures.extend(watchers.into_iter().filter_map(failure));
        assert!(failures.is_empty(), "{}: {}", sh.format(), failures.concat());

        let log = sh.ok("$FSCK --strict img; $CPOUT img /d/log -");
        assert_eq!(log.lines().count(), 2 * rounds());
        for writer in ["append1", "append2"] {
            let own = log.split_inclusive('\n').filter(|line| line.starts_with(writer));
            assert!(own.eq((0..rounds()).map(|round| record(writer, round))), "{log}");
        }
        assert_eq!(sh.ok("ls mnt/d"), "log\nsaved\n");
    }
}
