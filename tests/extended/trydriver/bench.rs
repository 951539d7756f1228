//! A folder with the test drivers, such as `./sfs`. Nothing that runs there may leave anything behind.

use std::fs::{self, File};
use std::sync::LazyLock;

use serde_json::Value;

use super::report::list;
use crate::shell::{Shell, skip_without_fuse};

/// The test driver as one of an unknown format. Most of its disk is taken, so that it fills quickly.
pub const AS_ANY: &str = r#"-t any --setup "$MKFS -q disk.img /taken:<(head -c 8000000 /dev/zero)" ./sfs -s -i disk.img {mount}"#;
pub const AS_ANY_WHEN_EMPTY: &str =
    r#"-t any --without limits --setup "$MKFS -q disk.img" ./sfs -s -i disk.img {mount}"#;

pub const SOURCES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/driver");

/// Each test driver on libfuse 2, with a 3 after its name on libfuse 3, and with `-g` as for a debugger.
static DRIVERS: LazyLock<[(&str, Vec<u8>); 5]> = LazyLock::new(|| {
    let sh = Shell::new();
    ["sfs", "sfs3", "memory", "memory3", "sfs-g"].map(|name| {
        let source = name.trim_end_matches('3').trim_end_matches("-g");
        let library = if name.ends_with('3') { "-I/usr/include/fuse3 -lfuse3" } else { "-lfuse" };
        let build = if name.ends_with("-g") { "-g" } else { "-O2" };
        sh.ok(&format!(
            "cc {build} -Wall -Wextra -Wno-unused-parameter -Werror -D_FILE_OFFSET_BITS=64 \
             -o {name} '{SOURCES}/{source}.c' {library} -lpthread"
        ));
        (name, fs::read(sh.path(name)).unwrap())
    })
});

/// A count from the environment.
pub fn setting(variable: &str, default: usize) -> usize {
    let text = std::env::var(variable).unwrap_or_default();
    let count = if text.is_empty() { default } else { text.parse().unwrap_or(0) };
    assert!(count > 0, "{variable} must be a number above 0");
    count
}

pub struct Bench {
    pub sh: Shell,
}

impl Bench {
    /// `None` where FUSE is missing.
    pub fn new() -> Option<Self> {
        if skip_without_fuse() {
            return None;
        }
        let Self { sh } = Self::empty();
        // Another thread's child may inherit this file while it is open, so only a copy is safe to run.
        for (name, program) in &*DRIVERS {
            fs::write(sh.path("built"), program).unwrap();
            sh.ok(&format!("install built {name}"));
        }
        Some(Self { sh })
    }

    /// Without the drivers.
    pub fn empty() -> Self {
        let sh = Shell::new();
        sh.ok("mkdir temporary");
        Self { sh }
    }

    /// Runs a command with the driver's quirks turned on, and returns its exit code.
    /// Its output goes to files, as a process that is left behind would hold a pipe open.
    #[track_caller]
    pub fn run(&self, quirks: &str, command: &str) -> i32 {
        let file = |name| File::create(self.sh.path(name)).unwrap();
        let mut bash = self.sh.command(command);
        bash.env("QUIRKS", quirks).env("TMPDIR", self.sh.path("temporary"));
        let status = bash.stdout(file("said")).stderr(file("complaints")).status().unwrap();
        let left = self.left_behind();
        assert!(left.is_empty(), "with '{quirks}', {command} left this behind: {left:?}");
        status.code().unwrap()
    }

    pub fn left_behind(&self) -> Vec<String> {
        let temporary = self.sh.path("temporary").canonicalize().unwrap();
        let mut lines: Vec<_> =
            self.sh.read("/proc/self/mounts").lines().map(String::from).collect();
        for process in fs::read_dir("/proc").unwrap().flatten() {
            if let Ok(words) = fs::read(process.path().join("cmdline")) {
                lines.push(String::from_utf8_lossy(&words).replace('\0', " "));
            }
        }
        lines.retain(|line| line.contains(temporary.to_str().unwrap()));
        lines.extend(self.sh.names_in("temporary"));
        lines
    }

    /// Returns standard output.
    #[track_caller]
    pub fn exits(&self, exit_code: i32, quirks: &str, command: &str) -> String {
        let found = self.run(quirks, command);
        let (said, complaints) = (self.sh.read("said"), self.sh.read("complaints"));
        assert_eq!(found, exit_code, "with '{quirks}': {command}\n{said}{complaints}");
        said
    }

    #[track_caller]
    pub fn json(&self, exit_code: i32, quirks: &str, command: &str) -> Value {
        serde_json::from_str(&self.exits(exit_code, quirks, command)).unwrap()
    }

    /// Runs trydriver where there are no reports yet.
    #[track_caller]
    pub fn try_driver(&self, exit_code: i32, quirks: &str, arguments: &str) -> Value {
        self.sh.ok("rm -rf report");
        self.try_again(exit_code, quirks, arguments)
    }

    #[track_caller]
    pub fn try_again(&self, exit_code: i32, quirks: &str, arguments: &str) -> Value {
        let command = format!("$TRYDRIVER --json --out report --time 120 {arguments}");
        self.json(exit_code, quirks, &command)
    }

    /// Pastes the commands of a report into bash, and returns all that they print.
    #[track_caller]
    pub fn paste(&self, quirks: &str, bug: &Value) -> String {
        let lines: Vec<_> =
            list(bug, "reproduction").iter().map(|line| line.as_str().unwrap()).collect();
        fs::write(self.sh.path("pasted"), lines.join("\n")).unwrap();
        self.exits(0, quirks, "bash pasted 2>&1; rm -r --one-file-system temporary/tmp.*")
    }
}

/// The command that runs the script of a report, by its place in the list of bugs.
/// The script has to find our programs by itself, as it does for a student.
pub fn replay(index: usize, driver: &str) -> String {
    format!("env -u CHALKFS_PROGRAMS bash report/bug-{}.sh {driver}", index + 1)
}
