//! Kernels without a bug get no report, and what they have is found out.

use super::{assert_note, bench, texts, try_kernel};

#[test]
fn each_layout_is_worked_out() {
    let bench = bench();
    let layouts = [
        ("triple", "xv6:x86,direct=10,indirect=1+2+3,symlinks"),
        ("small", "xv6:riscv,symlinks"),
        ("lab", "xv6:lab"),
    ];
    for (name, format) in layouts {
        let outcome = try_kernel(&bench, 0, "", &format!("--make LAYOUT={name} --sequences 4"));
        assert_eq!(outcome["format"], format);
        assert_eq!(
            (&outcome["complete"], &outcome["checked_images"]),
            (&true.into(), &true.into())
        );
        assert_eq!(texts(&outcome["unrepeated"]), [""; 0]);
        assert_eq!(
            texts(&outcome["notes"])[0],
            "Found: symlink(), O_NOFOLLOW, O_TRUNC. Not found: sync()."
        );
        assert_eq!(texts(&outcome["notes"]).len(), 2, "{outcome:#}");
    }
}

#[test]
fn what_stock_kernels_and_other_courses_do_is_no_bug() {
    let bench = bench();
    bench.sh.ok("sed -i 's/int symlink(/int slink(/' xv6/user/user.h; echo 'int sync(void);' >>xv6/user/user.h");
    let quirks = "panics-when-full,needs-sync,chatty,target-must-exist";
    let outcome = try_kernel(&bench, 0, quirks, "--make LAYOUT=small --sequences 8");
    assert_note(&outcome, "Found: slink(), O_NOFOLLOW, O_TRUNC, sync().");
    assert_note(&outcome, "panics when no block or no inode is free");
    assert_note(&outcome, "only on sync");
}

#[test]
fn a_layout_of_its_own_is_no_bug_and_a_leak_still_shows_in_it() {
    let bench = bench();
    let outcome = try_kernel(&bench, 0, "swapped-indices", "--sequences 0");
    assert_note(&outcome, "does not read a file of more than 70656 bytes");
    let outcome = try_kernel(&bench, 1, "swapped-indices,itrunc-leak", "--sequences 0");
    assert!(super::titles(&outcome)[0].ends_with("leaks blocks"), "{outcome:#}");
}

#[test]
fn a_kernel_that_saves_nothing_is_told_of_the_option() {
    let outcome = try_kernel(&bench(), 0, "needs-sync", "--make LAYOUT=small --sequences 0");
    assert_note(&outcome, "name that with --sync");
    assert_eq!(outcome["checked_images"], false);
}

#[test]
fn a_login_is_passed_by() {
    let outcome = try_kernel(&bench(), 0, "login", "--make LAYOUT=small --sequences 0 --timeout 1");
    assert_note(&outcome, "took the place of init");
}
