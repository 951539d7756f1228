//! `chalkfs` holds all the other programs. It runs the one that its first argument names or, through a
//! link, the one that it is called as. So the packages need only this file.

#![allow(dead_code, reason = "each program's own main is not used here")]

mod cpin;
mod cpout;
#[path = "fsck/main.rs"]
mod fsck;
#[path = "lsimg/main.rs"]
mod lsimg;
mod mkfs;
#[cfg(all(feature = "mount", target_os = "linux"))]
#[path = "mount/main.rs"]
mod mount;
mod rmimg;
#[cfg(all(feature = "mount", target_os = "linux"))]
#[path = "trydriver/main.rs"]
mod trydriver;
#[cfg(all(feature = "mount", target_os = "linux"))]
#[path = "trykernel/main.rs"]
mod trykernel;

use std::process::ExitCode;

use chalkfs::cli::{self, Manual, Subcommand};

const PROGRAMS: &[Subcommand] = &[
    Subcommand::of::<mkfs::Arguments>("mkfs"),
    Subcommand::of::<fsck::Arguments>("fsck"),
    #[cfg(all(feature = "mount", target_os = "linux"))]
    Subcommand::of::<mount::Arguments>("mount"),
    Subcommand::of::<lsimg::Arguments>("lsimg"),
    Subcommand::of::<cpin::Arguments>("cpin"),
    Subcommand::of::<cpout::Arguments>("cpout"),
    Subcommand::of::<rmimg::Arguments>("rmimg"),
    #[cfg(all(feature = "mount", target_os = "linux"))]
    Subcommand::of::<trydriver::Arguments>("trydriver"),
    #[cfg(all(feature = "mount", target_os = "linux"))]
    Subcommand::of::<trykernel::Arguments>("trykernel"),
];

const MANUAL: Manual = Manual {
    description: "\
The formats are sfs, xv6, lard, cs1550, cs518 and fisopfs. mkfs makes sfs unless -t names another. The commands that read an image detect its format.

Always write 'chalkfs' before mkfs, fsck and mount. Alone, those three names run the system's programs, which do not know these formats.

'chalkfs help COMMAND' lists a command's options. mount, trydriver and trykernel need Linux.",
    exit_codes: &[("2", "COMMAND is missing or unknown"), ("any", "the exit code of COMMAND")],
    examples: &[
        "chalkfs mkfs img /etc/motd:motd /foo/",
        "chalkfs fsck -l img",
        "chalkfs cpout img /etc/motd -",
        "chalkfs mount img mnt",
        "fusermount3 -u mnt",
    ],
};

fn command() -> clap::Command {
    clap::Command::new("chalkfs").about("Work on the disk images of teaching filesystems")
}

fn main() -> ExitCode {
    cli::launch_subcommand(PROGRAMS, command, &MANUAL)
}
