//! Running `make qemu` in the copy of a tree, with a script in the place of qemu that only notes its
//! arguments.

use std::io::{Read, Seek, SeekFrom};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, Stdio};
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use super::tree::Tree;
use crate::error::{AtHost, Error, ErrorKind, Result, fail};
use crate::text::escape;
use crate::trial::kernel::settings::Settings;
use crate::trial::shared::evidence::output::last_lines;
use crate::trial::shared::host::processes::{MARK, kill_marked, wait_until};
use crate::trial::shared::host::programs::is_on_path;
use crate::trial::shared::host::scratch::cores;

/// A mkfs that writes a gigabyte takes most of a slow build.
const PATIENCE: Duration = Duration::from_secs(900);
/// How many bytes from the end of make's output are read.
const KEPT: u64 = 1 << 20;
/// Makefiles also ask qemu for its version and its options.
const RECORDER: &str = r#"#!/bin/sh
case $1 in -help | --help | -version | --version) exec $TRYKERNEL_QEMU "$@" ;; esac
printf '%s\0' "$@" >"$0.arguments"
"#;
const VARIABLES: &str = "trykernel-variables";

/// What `make qemu` would have run.
pub struct Made {
    /// qemu, and its arguments.
    pub words: Vec<String>,
    /// The addr2line that belongs to the kernel's compiler.
    pub addr2line: String,
}

/// An error with the last of what was printed, and perhaps some advice.
pub fn failure(reason: String, output: &[u8], advice: Option<&str>) -> Error {
    let said = last_lines(output).into_iter().map(|line| format!("| {line}"));
    let lines = [reason].into_iter().chain(said).chain(advice.map(Into::into));
    let all = Error::all_of(lines.map(|line| Error::new(ErrorKind::DriverFailed, line)).collect());
    all.err().unwrap_or(ErrorKind::DriverFailed.into())
}

struct Make<'a> {
    tree: &'a Tree,
    settings: &'a Settings,
    scratch: &'a Path,
}

impl Make<'_> {
    /// Returns what it printed.
    fn run(&self, arguments: &[&str], qemu: &str) -> Result<Vec<u8>> {
        let mut log = tempfile::tempfile_in(self.scratch).at_host(self.scratch)?;
        let mut command = Command::new("make");
        // With one processor, a run is the same each time, and an idle one does not spin.
        command
            .args(["-s", "CPUS=1"])
            // A second try must not take the image of a mkfs that has failed for a finished one.
            .args(["--eval", ".DELETE_ON_ERROR:"])
            .args(&self.settings.invocation.make_arguments)
            .args(arguments);
        command.current_dir(&self.tree.copy).env("PWD", &self.tree.copy).process_group(0);
        command.env(MARK, &self.tree.copy).env("TRYKERNEL_QEMU", qemu).env("LC_ALL", "C");
        command.env_remove("MAKEFLAGS").env_remove("MAKELEVEL");
        command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log.try_clone()?);
        let mut child = match command.spawn() {
            Err(error) => fail!(DriverFailed, "make cannot be run: {}", Error::from(error)),
            Ok(child) => child,
        };
        let is_stopped = || self.settings.is_stopped.load(SeqCst);
        let has_ended =
            wait_until(PATIENCE, || is_stopped() || !matches!(child.try_wait(), Ok(None)));
        kill_marked(&self.tree.copy, None);
        let status = child.wait()?;
        let mut output = Vec::new();
        log.seek(SeekFrom::Start(log.metadata()?.len().saturating_sub(KEPT)))?;
        log.take(KEPT).read_to_end(&mut output)?;
        if status.success() {
            return Ok(output);
        }
        let how = if has_ended {
            "fails".into()
        } else {
            format!("has not ended after {} s", PATIENCE.as_secs())
        };
        let is_of_guest = String::from_utf8_lossy(&output)
            .lines()
            .any(|line| line.starts_with("trykernel's program") && line.contains("error"));
        let advice = is_of_guest.then_some(
            "trykernel's program stands in for sh.c. It needs open, read, write, close, fstat, mkdir, link and unlink to take stock xv6's arguments",
        );
        Err(failure(format!("the tree does not build: 'make qemu' {how}"), &output, advice))
    }

    /// The values of QEMU and OBJDUMP.
    fn variables(&self) -> Result<[String; 2]> {
        let rule =
            format!("{VARIABLES}: ; @echo '{VARIABLES}' $(QEMU); echo '{VARIABLES}' $(OBJDUMP)");
        let output = self.run(&["--eval", &rule, VARIABLES], "")?;
        let output = String::from_utf8_lossy(&output);
        let mut values = output.lines().filter_map(|line| line.strip_prefix(VARIABLES));
        let [qemu, objdump] = [(); 2].map(|()| values.next().unwrap_or_default().trim().to_owned());
        let program = qemu.split_whitespace().next().unwrap_or_default();
        if program.is_empty() {
            let reason = "the Makefile names no qemu in QEMU; install qemu, or name it with --make QEMU=PROGRAM";
            return Err(failure(reason.into(), output.replace(VARIABLES, "").as_bytes(), None));
        } else if !program.contains('/') && !is_on_path(program) {
            fail!(
                DriverFailed,
                "the Makefile starts {}, which is not installed",
                escape(program.as_bytes())
            );
        }
        Ok([qemu, objdump])
    }
}

pub fn make(tree: &Tree, settings: &Settings, scratch: &Path) -> Result<Made> {
    let make = Make { tree, settings, scratch };
    let [qemu, objdump] = make.variables()?;
    // A path from the tree needs no quotes in a recipe, whatever the scratch folder is called.
    let recorder = scratch.join("qemu");
    std::fs::write(&recorder, RECORDER).at_host(&recorder)?;
    std::fs::set_permissions(&recorder, PermissionsExt::from_mode(0o755)).at_host(&recorder)?;
    let target = ["QEMU=../qemu", "qemu"];
    // Some Makefiles lack a dependency, and build only one file at a time.
    let jobs = format!("-j{}", cores());
    let output = make.run(&[target[0], target[1], &jobs], &qemu).or_else(|error| match error {
        _ if settings.is_stopped.load(SeqCst) => Err(error),
        _ => make.run(&target, &qemu),
    })?;
    let Ok(arguments) = std::fs::read(recorder.with_extension("arguments")) else {
        return Err(failure("'make qemu' does not start $(QEMU)".into(), &output, None));
    };
    let arguments = String::from_utf8_lossy(&arguments);
    let words = qemu.split_whitespace().chain(arguments.split_terminator('\0'));
    let prefix = objdump.strip_suffix("objdump").unwrap_or_default();
    Ok(Made { words: words.map(Into::into).collect(), addr2line: format!("{prefix}addr2line") })
}
