//! `chalkfs COMMAND`, the links to it, and the help and man pages of every program.

use crate::shell::{Shell, each_format, skip_without_fuse};

const COMMANDS: [&str; 9] =
    ["mkfs", "fsck", "mount", "lsimg", "cpin", "cpout", "rmimg", "trydriver", "trykernel"];

#[test]
fn the_main_job_works_in_every_format_without_naming_it_again() {
    for sh in each_format() {
        sh.ok("$CHALKFS mkfs -q -t $FORMAT img -d src
               $CHALKFS fsck -l img | cmp - <($FSCK -l img)
               $CHALKFS cpout img /docs/a.txt - | cmp - src/docs/a.txt");
        if !skip_without_fuse() {
            sh.ok("mkdir mnt; $CHALKFS mount img mnt; diff -r mnt src; unmount mnt");
        }
    }
}

#[test]
fn each_command_keeps_its_own_exit_codes_and_words() {
    let sh = Shell::new();
    for command in COMMANDS {
        let separate = format!("${}", command.to_uppercase());
        let code = if command == "fsck" { 16 } else { 2 };
        sh.exits(code, &format!("{separate} --no-such-option"));
        let (_, said) = sh.exits(code, &format!("$CHALKFS {command} --no-such-option"));
        assert!(said.contains(&format!("Usage: chalkfs {command} ")), "{said}");
        assert!(!said.contains("the system's"), "{said}");
        let help = sh.ok(&format!("$CHALKFS help {command}"));
        assert_eq!(help, sh.ok(&format!("$CHALKFS {command} --help")));
        assert!(sh.ok("$CHALKFS --help").contains(&format!("\n  {command} ")), "{command}");
    }
    assert_eq!(sh.exits(8, "$CHALKFS fsck none"), sh.exits(8, "$FSCK none"));
}

#[test]
fn a_missing_or_unknown_command_is_wrong_usage() {
    let sh = Shell::new();
    assert!(sh.exits(2, "$CHALKFS").1.contains("Commands:"));
    assert!(sh.exits(2, "$CHALKFS fsk img").1.contains("'fsck'"));
    for words in ["fsck.ext4 img", "./fsck img", "-l fsck img", "-- fsck img", "help nothing"] {
        sh.exits(2, &format!("$CHALKFS {words}"));
    }
}

#[test]
fn a_link_or_a_suffix_names_the_program_and_the_format() {
    let sh = Shell::new();
    sh.ok("ln -s $CHALKFS mkfs.lard; ln -s $CHALKFS lsimg; ln -s $CHALKFS chalkfs-0.1
           ./mkfs.lard -q help /f; ./chalkfs-0.1 mkfs.xv6 -q fsck");
    assert_eq!(sh.json("./lsimg help --info --json")["format"], "lard");
    assert_eq!(sh.json("./lsimg fsck --info --json")["format"], "xv6");
    sh.fails("./lsimg help fsck", "No such file");
}

#[test]
fn the_command_that_undoes_a_repair_runs_as_printed() {
    let sh = Shell::new();
    sh.ok(r"$MKFS -q img /f:<(seq 400); poke img 4112 '\376\377'; cp img damaged");
    let (_, said) = sh.exits(1, "$CHALKFS fsck -r img");
    let command = said.lines().last().unwrap().split_once("back: ").unwrap().1;
    assert!(command.ends_with("chalkfs fsck --undo img"), "{said}");
    sh.ok(&format!("{command}; cmp img damaged"));
}

#[test]
fn a_man_page_has_values_exit_codes_and_examples() {
    let sh = Shell::new();
    for command in COMMANDS.into_iter().chain([""]) {
        let page = sh.ok(&format!("$CHALKFS {command} --generate man"));
        let sections: Vec<&str> =
            page.lines().filter_map(|line| line.strip_prefix(".SH ")).collect();
        let mut wanted = vec!["NAME", "SYNOPSIS", "DESCRIPTION", "COMMANDS", "OPTIONS"];
        wanted.retain(|name| command.is_empty() || *name != "COMMANDS");
        wanted.extend((command == "fsck").then_some("LISTING"));
        wanted.extend(["\"EXIT STATUS\"", "EXAMPLES", "\"SEE ALSO\""]);
        assert_eq!(sections, wanted, "{command}");
    }
    let page = sh.ok("$MKFS --generate man");
    assert!(page.contains(r"[\fB\-\-size\fR \fISIZE\fR]"), "{page}");
}

#[test]
fn completion_offers_each_commands_options() {
    let offered = Shell::new().ok("source <($CHALKFS --generate bash)
         COMP_WORDS=(chalkfs fsck --und) COMP_CWORD=2
         _chalkfs chalkfs --und fsck; echo ${COMPREPLY[@]}");
    assert_eq!(offered, "--undo --undo-file\n");
}
