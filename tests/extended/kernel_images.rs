//! Images that students' changed xv6 kernels wrote. Each has its own right result, in its `.txt`.

use crate::corpus::{CorpusImage, beside_corpus, images_in};
use crate::manifest::manifest_of;
use crate::shell::Shell;

struct Expected {
    name: &'static str,
    exit_code: i32,
    variant: &'static str,
    /// The code and the path of each finding.
    findings: &'static [(&'static str, &'static str)],
    says: &'static [&'static str],
}

const EXPECTED: &[Expected] = &[
    Expected {
        name: "riscv-6-6-1-bad-bmap",
        exit_code: 4,
        variant: "riscv,direct=6,indirect=1+1+1+1+1+1+2,log=30",
        findings: &[("chain-too-short", "/t/deep"), ("chain-too-short", "/t/f4")],
        says: &["holes, each from slot 6 of an indirect block on", "hole starts at slot 6", "bmap"],
    },
    Expected {
        name: "x86-double-pointer-not-saved",
        exit_code: 4,
        variant: "x86,direct=10,indirect=1+2",
        findings: &[("leaked-blocks", ""), ("chain-too-short", "/t/deep")],
        says: &[
            "doubly indirect pointer in inode 25 (at 0x4678) is 0, but should be 1413",
            "iupdate",
        ],
    },
    Expected {
        name: "x86-inode128-one-leak",
        exit_code: 4,
        variant: "x86,inode=128",
        findings: &[("leaked-blocks", "")],
        says: &["block 828 is marked used"],
    },
    Expected {
        name: "nolog-smallfile",
        exit_code: 8,
        variant: "no-log",
        findings: &[("bad-type", "/t/x1"), ("bad-type", "/t/x2")],
        says: &["another layout"],
    },
    Expected {
        name: "x86-symlink-field-last",
        exit_code: 8,
        variant: "x86,direct=6,indirect=1,log=100",
        findings: &[("bad-type", "/t/s1"), ("bad-type", "/t/s2")],
        says: &["another layout"],
    },
];

fn is_reported(sh: &Shell, expected: &Expected) {
    let (listing, said) = sh.exits(expected.exit_code, "$FSCK -l img");
    assert!(!listing.is_empty() && !said.to_lowercase().contains("symlink"), "{said}");
    expected.says.iter().for_each(|words| assert!(said.contains(words), "{words}: {said}"));
    let checked = sh.json("$FSCK --json img || :");
    let findings = checked["findings"].as_array().unwrap().iter();
    let findings: Vec<_> = findings
        .map(|finding| (finding["code"].as_str().unwrap(), finding["path"].as_str().unwrap_or("")))
        .collect();
    assert_eq!(findings, expected.findings);
    assert_eq!(
        sh.json("$LSIMG -q --info --json img || :")["type"],
        format!("xv6:{}", expected.variant)
    );
}

fn is_read_but_for_its_findings(sh: &Shell, image: &CorpusImage, expected: &Expected) {
    let Some(mut manifest) = image.manifest() else { return };
    manifest.retain(|line| {
        expected.findings.iter().all(|(_, path)| line.rsplit('\t').next() != Some(path))
    });
    let loses_files = expected.findings.iter().any(|(_, path)| !path.is_empty());
    sh.exits(loses_files.into(), "$CPOUT -r img / tree");
    assert_eq!(manifest_of(&sh.path("tree")), manifest);
}

#[test]
fn each_gives_its_right_result() {
    for image in images_in(&beside_corpus("corpus-xv6-kernels")) {
        let expected = EXPECTED.iter().find(|expected| expected.name == image.name());
        let expected = expected.unwrap_or_else(|| panic!("add the result of {}", image.name()));
        let sh = image.unpack();
        is_reported(&sh, expected);
        is_read_but_for_its_findings(&sh, &image, expected);
        if expected.exit_code == 8 {
            sh.exits(8, "$FSCK -r img");
            sh.fails("$CPIN img /dev/null /new", "another layout");
            sh.ok("cmp img original");
            continue;
        }
        sh.exits(1, "$FSCK -r --no-undo img");
        sh.ok("$FSCK img; $CPOUT -r img / repaired");
        assert!(image.manifest().unwrap_or_default().is_subset(&manifest_of(&sh.path("repaired"))));
    }
}
