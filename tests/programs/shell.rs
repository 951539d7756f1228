//! A scratch folder in which shell commands run. Our programs are `$MKFS`, `$FSCK` and so on,
//! since three of them must never be on PATH.

use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use chalkfs::Format;

const PROGRAMS: [(&str, &str); 10] = [
    ("CHALKFS", env!("CARGO_BIN_EXE_chalkfs")),
    ("MKFS", env!("CARGO_BIN_EXE_mkfs")),
    ("FSCK", env!("CARGO_BIN_EXE_fsck")),
    ("LSIMG", env!("CARGO_BIN_EXE_lsimg")),
    ("CPIN", env!("CARGO_BIN_EXE_cpin")),
    ("CPOUT", env!("CARGO_BIN_EXE_cpout")),
    ("RMIMG", env!("CARGO_BIN_EXE_rmimg")),
    ("MOUNT", env!("CARGO_BIN_EXE_mount")),
    ("TRYDRIVER", env!("CARGO_BIN_EXE_trydriver")),
    ("TRYKERNEL", env!("CARGO_BIN_EXE_trykernel")),
];

/// `CHALKFS_PROGRAMS` names a folder with another build to test.
fn program(built: &str) -> PathBuf {
    match std::env::var_os("CHALKFS_PROGRAMS") {
        Some(folder) => Path::new(&folder).join(Path::new(built).file_name().unwrap()),
        None => built.into(),
    }
}

const PRELUDE: &str = r#"
set -eo pipefail
umask 022
# A job that outlived a failed script would keep its output open, and the test waiting.
trap '[ $? = 0 ] || kill -KILL $(jobs -p) 2>/dev/null || :' EXIT
unmount() { if [ "$EUID" = 0 ]; then umount ${2:+-l} "$1"; else fusermount3 -u ${2:+-z} "$1"; fi; }
poke() { printf "$3" | dd of="$1" bs=1 seek=$(($2)) conv=notrunc status=none; }
not() { if "$@"; then return 1; fi; }
noise() { head -c "$1" /dev/urandom; }
await() { for _ in $(seq 400); do "$@" && return; sleep 0.025; done; false; }
"#;

/// A `!` that is an argument, as in `[ ! -e f ]`, negates no command.
fn negates_a_command(script: &str) -> bool {
    script.match_indices("! ").any(|(at, _)| {
        let before = script[..at].trim_end_matches([' ', '\t']);
        let last_word = before.rsplit([' ', '\n', ';']).next().unwrap_or_default();
        before.is_empty()
            || before.ends_with(['\n', ';', '&', '|', '(', '{'])
            || ["then", "else", "do"].contains(&last_word)
    })
}

#[test]
fn a_script_cannot_hide_a_failure_behind_a_negation() {
    for script in ["! true", "a; ! b; c", "a\n  ! b", "a && ! b", "if a; then ! b; fi"] {
        assert!(negates_a_command(script), "{script}");
    }
    assert!(!negates_a_command("[ ! -e f ]; test ! -e g; kill $! || :"));
    Shell::new().exits(1, "not true; echo reached");
}

pub struct Shell {
    folder: tempfile::TempDir,
    /// For undo records.
    state: tempfile::TempDir,
    format: String,
}

/// A shell for each format, with `$FORMAT` set, and `src` holding a tree that all can store.
pub fn each_format() -> impl Iterator<Item = Shell> {
    Format::all().map(|format| {
        let mut shell = Shell::new();
        shell.format = format.to_string();
        shell.ok("mkdir -p src/docs src/vacant
                  noise 3000 >src/docs/a.txt
                  noise 90000 >src/docs/big.bin
                  : >src/docs/empty");
        shell
    })
}

impl Shell {
    pub fn new() -> Self {
        let [folder, state] = [(); 2].map(|()| tempfile::tempdir().unwrap());
        Self { folder, state, format: String::new() }
    }

    pub fn format(&self) -> &str {
        &self.format
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Whether the image `img` stores something, by its name in `lsimg --info`.
    pub fn stores(&self, feature: &str) -> bool {
        self.ok("$LSIMG --info img | grep ^stores").contains(feature)
    }

    pub fn limit(&self, name: &str) -> u64 {
        self.json("$LSIMG --info --json img")[name].as_u64().unwrap()
    }

    pub fn command(&self, script: &str) -> Command {
        assert!(!negates_a_command(script), "set -e ignores a negated command; use not: {script}");
        let mut command = Command::new("bash");
        command
            .arg("-c")
            .arg(format!("{PRELUDE}\n{script}"))
            .current_dir(self.folder.path())
            .stdin(Stdio::null());
        command
            .envs(PROGRAMS.map(|(variable, built)| (variable, program(built))))
            .env("FORMAT", &self.format)
            .env("LC_ALL", "C")
            .env("XDG_STATE_HOME", self.state.path().join("state"))
            .env_remove("SOURCE_DATE_EPOCH");
        command
    }

    /// Returns standard output and standard error.
    #[track_caller]
    pub fn exits(&self, code: i32, script: &str) -> (String, String) {
        let Output { status, stdout, stderr } = self.command(script).output().unwrap();
        let [stdout, stderr] =
            [stdout, stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        assert_eq!(status.code(), Some(code), "{} in: {script}\n{stdout}{stderr}", self.format);
        (stdout, stderr)
    }

    #[track_caller]
    pub fn ok(&self, script: &str) -> String {
        self.exits(0, script).0
    }

    #[track_caller]
    pub fn json(&self, script: &str) -> serde_json::Value {
        serde_json::from_str(&self.ok(script)).unwrap()
    }

    /// The script exits with 1 and says `words`.
    #[track_caller]
    pub fn fails(&self, script: &str, words: &str) {
        let stderr = self.exits(1, script).1;
        assert!(
            stderr.contains(words),
            "{} in: {script}\nexpected '{words}' in: {stderr}",
            self.format
        );
    }

    /// The script exits with 0 and warns with `words`.
    #[track_caller]
    pub fn warns(&self, script: &str, words: &str) {
        let (_, said) = self.exits(0, script);
        let is_there = said.lines().any(|line| line.contains("warning: ") && line.contains(words));
        assert!(is_there, "{} in: {script}\nexpected '{words}' in: {said}", self.format);
    }

    /// The script exits with 0 and says nothing on standard error.
    #[track_caller]
    pub fn is_silent(&self, script: &str) {
        assert_eq!(self.exits(0, script).1, "", "{} in: {script}", self.format);
    }

    /// Like [`Self::fails`], and `img` has the same bytes afterwards.
    #[track_caller]
    pub fn refuses(&self, script: &str, words: &str) {
        self.ok("cp img before");
        self.fails(script, words);
        self.ok("cmp img before");
    }
}

impl Drop for Shell {
    fn drop(&mut self) {
        let mounts = std::fs::read_to_string("/proc/self/mounts").unwrap_or_default();
        let folder = self.folder.path().canonicalize().unwrap();
        for point in mounts
            .lines()
            .filter_map(|line| line.split(' ').nth(1))
            .filter(|point| Path::new(point).starts_with(&folder))
        {
            let _ = self.command(&format!("unmount '{point}' lazy")).status();
        }
    }
}

/// Says so and returns true where FUSE is missing, except in CI.
pub fn skip_without_fuse() -> bool {
    let probe =
        r#"[ -r /dev/fuse ] && [ -w /dev/fuse ] && { [ "$EUID" = 0 ] || command -v fusermount3; }"#;
    let missing = !Shell::new().command(probe).output().unwrap().status.success();
    assert!(
        !missing || std::env::var("CI").as_deref() != Ok("true"),
        "FUSE is missing, and CI must not skip mount tests"
    );
    if missing {
        // Past the test harness, which hides the output of a test that passes.
        let _ = std::io::Write::write_all(
            &mut std::io::stderr(),
            b"skipping a mount test: FUSE is missing\n",
        );
    }
    missing
}
