//! xv6's findings, as the author of a kernel needs them.

use crate::layouts::TOOLS;
use crate::shell::Shell;

/// A lab image whose inode 2, at `$at`, is /f with 350 blocks.
const LAB: &str = "noise 358400 >f; $MKFS -q -t xv6:lab --size 2M img /f:f; at=$((33*1024 + 128))";

/// What fsck says, and the codes of its findings.
#[track_caller]
fn findings(sh: &Shell, script: &str) -> (String, Vec<String>) {
    let said = sh.exits(4, &format!("{TOOLS}; {script}; $FSCK --strict img")).1;
    let checked = sh.json("$FSCK --json img || :");
    let findings = checked["findings"].as_array().unwrap();
    assert!(findings.iter().all(|finding| said.contains(finding["hint"].as_str().unwrap())));
    (said, findings.iter().map(|finding| finding["code"].as_str().unwrap().into()).collect())
}

#[test]
fn a_hole_loses_only_its_own_blocks() {
    let sh = Shell::new();
    let (said, codes) = findings(&sh, &format!("{LAB}; move 0 $(u32 at+56)*1024+24 80"));
    assert_eq!(codes, ["leaked-blocks", "chain-too-short"]);
    for words in [
        "blocks 66-85 are marked used",
        "has a hole, and so lacks 20 of the 350 blocks",
        "slot 6 of pointer block 59",
        "bmap",
    ] {
        assert!(said.contains(words), "{words}: {said}");
    }
}

#[test]
fn a_lost_indirect_pointer_does_not_lose_the_tree_after_it() {
    let sh = Shell::new();
    let (said, codes) = findings(&sh, &format!("{LAB}; set32 at+56 0"));
    assert_eq!(codes, ["leaked-blocks", "chain-too-short"]);
    assert!(
        said.contains("an indirect block belongs to no file: it is block 59, with 256 data blocks"),
        "{said}"
    );
    sh.exits(1, "$FSCK -r img");
    sh.ok("$CPOUT img /f - | cmp - f");
}

#[test]
fn a_leaked_tree_is_one_finding_even_if_it_is_scattered() {
    for options in ["", "-s 1"] {
        let script = LAB.replace("-q", &format!("-q {options}"));
        let (said, codes) = findings(
            &Shell::new(),
            &format!(
                "{script}; for at in {{33920..46528..64}}; do
                     [ $(u32 at+8) != 358400 ] || {{ set32 at+8 267*1024; set32 at+60 0; break; }}
                 done"
            ),
        );
        assert_eq!(codes, ["leaked-blocks"]);
        for words in ["a doubly indirect tree", "1 pointer block and 83 data blocks", "itrunc"] {
            assert!(said.contains(words), "{words}: {said}");
        }
    }
}

#[test]
fn a_pointer_that_the_kernel_never_saves_is_named() {
    let sh = Shell::new();
    let damage = |more: &str| {
        format!(
            "noise 200000 >f; $MKFS -q -t xv6:x86,direct=10,indirect=1+2+3 img /f:f {more}; set32 16512+56 0"
        )
    };
    // One file that is broken in any layout proves none.
    let said = sh.exits(8, &format!("{TOOLS}; {}; $FSCK -r img", damage(""))).1;
    assert!(said.contains("--type xv6:x86,direct=10,indirect=1+2\n"), "{said}");
    let (said, _) = findings(&sh, &damage("/g:large /h:large"));
    assert!(
        said.contains("doubly indirect pointer in inode 2 (at 0x40b8) is 0, but should be"),
        "{said}"
    );
    assert!(said.contains("iupdate"), "{said}");
    sh.exits(1, "$FSCK -r img");
    sh.ok("$CPOUT img /f - | cmp - f");
}

#[test]
fn an_inode_without_links_is_not_said_to_have_been_open() {
    let script = "$MKFS -q -t xv6 img /f:small; bytes 33*1024+128+6 0; bytes 47*1024+32 0";
    let (said, codes) = findings(&Shell::new(), script);
    assert_eq!(codes, ["unlinked-inode"]);
    assert!(said.contains("has no name and no links") && said.contains("missing iput"), "{said}");
}

#[test]
fn type_4_is_not_called_both_unknown_and_a_symlink() {
    let (said, _) = findings(&Shell::new(), "$MKFS -q -t xv6:x86 img /f:large; bytes 16512 4");
    assert!(said.contains("it has type 4") && !said.contains("T_SYMLINK"), "{said}");
}

#[test]
fn one_file_of_a_large_image_is_not_read_without_a_check() {
    let sh = Shell::new();
    sh.ok(&format!("{TOOLS}; seq 3000 >h; $MKFS -q -t xv6:lab img /a:h; set32 33*1024+128+12 150"));
    sh.fails("$CPOUT img /a -", "damaged");
}
