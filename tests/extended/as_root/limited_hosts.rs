//! Hosts that refuse chmod, flock or sync, or that interrupt a read.

use super::set_up::shell;
use crate::shell::Shell;

/// Runs a command while a system call fails, and returns its standard error.
/// `fault` is as strace's `inject` takes it, and more of strace's options may follow it.
#[track_caller]
fn with_fault(sh: &Shell, fault: &str, exit_code: i32, command: &str) -> String {
    let traced = format!("strace -f -qq -o trace -e inject={fault} {command}");
    let (_, said) = sh.exits(exit_code, &traced);
    assert!(sh.read("trace").contains("INJECTED"), "{command} never met {fault}");
    std::fs::remove_file(sh.path("trace")).unwrap();
    said
}

#[track_caller]
fn says_with_fault(sh: &Shell, fault: &str, exit_code: i32, command: &str, words: &str) {
    let said = with_fault(sh, fault, exit_code, command);
    assert!(said.contains(words), "{command} with {fault}: expected '{words}' in: {said}");
}

#[test]
fn no_chmod() {
    let sh = shell();
    sh.ok("mkdir real; bindfs --chmod-deny --chown-deny real mnt; chmod 777 text");
    sh.ok("$MKFS -q -t lard mnt/img");
    sh.is_silent("$MKFS -q -t lard mnt/img /d/f:text /d/g:text");
    sh.warns("$CPOUT -r mnt/img / mnt/out", "modes are not kept");
    sh.assert_same_bytes("mnt/out/d/g", "text");
    assert_eq!(sh.mode("mnt/out/d"), 0o755);
    sh.ok("chmod 666 real/img");
    sh.warns("$MKFS -q mnt/img", "permissions of the old one");
    sh.ok("umount mnt");
}

#[test]
fn no_flock() {
    let sh = shell();
    sh.ok("$MKFS -q img");
    for errno in ["ENOLCK", "ENOSYS", "EOPNOTSUPP"] {
        for command in ["$MKFS -q img /old", "$CPIN img text /f", "$RMIMG img /old"] {
            says_with_fault(&sh, &format!("flock:error={errno}"), 0, command, "cannot lock");
        }
        let listing = sh.ok("$LSIMG img");
        let paths: Vec<_> = listing.lines().map(|line| line.split('\t').nth(7)).collect();
        assert_eq!(paths, [Some("/f")], "{errno}");
    }
    sh.ok(r"poke img 0x1010 '\377\377'");
    sh.exits(4, "$FSCK img");
    says_with_fault(&sh, "flock:error=ENOLCK", 1, "$FSCK -r img", "cannot lock");
    sh.ok("$FSCK img");
    says_with_fault(&sh, "flock:error=EIO", 1, "$RMIMG img /f", "Input/output error");
}

#[test]
fn no_directory_sync() {
    let sh = shell();
    assert_eq!(with_fault(&sh, "fsync:error=EINVAL:when=2", 0, "$MKFS -q img /f:text"), "");
    assert_eq!(with_fault(&sh, "fdatasync:error=EINVAL", 0, "$CPIN img text /g"), "");
    assert_eq!(sh.ok("$CPOUT img /g -"), sh.read("text"));
    says_with_fault(&sh, "fsync:error=EIO:when=2", 1, "$MKFS -q img", "Input/output error");
}

#[test]
fn interrupted_reads() {
    let sh = shell();
    let fault = r#"pread64:error=EINTR:when=1 -P "$PWD/text""#;
    assert_eq!(with_fault(&sh, fault, 0, "$MKFS -q img /f:text"), "");
    assert_eq!(sh.ok("$CPOUT img /f -"), sh.read("text"));
}
