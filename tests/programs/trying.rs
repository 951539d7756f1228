//! trydriver, with drivers that a shell can make. `tests/extended/trydriver` has one with bugs.

use crate::shell::{Shell, each_format, skip_without_fuse};

const LEAVES_NOTHING: &str = r#"[ -z "$(ls -A tmp)" ] && not grep -F "$PWD/tmp" /proc/self/mounts"#;

#[test]
fn our_own_mount_gets_no_report() {
    if skip_without_fuse() {
        return;
    }
    for shell in each_format() {
        let report =
            shell.json("mkdir tmp; TMPDIR=tmp $TRYDRIVER -t $FORMAT --json --only stat,mkdir --sequences 2 $MOUNT");
        assert_eq!(report["bugs"], serde_json::json!([]), "{}", shell.format());
        assert!(report["calls_made"].as_u64() > Some(0), "{}", shell.format());
        shell.ok(&format!("{LEAVES_NOTHING} && [ ! -e trydriver-report ]"));
    }
}

#[test]
fn a_driver_that_cannot_write_gets_a_script_and_pages() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(r#"printf '#!/bin/bash\nexec "$MOUNT" -f -o ro "${@:2}"\n' >'<ro>'; chmod +x '<ro>'"#);
    let trial =
        "$TRYDRIVER --only mkdir --sequences 0 --timeout 20 --time 600 --json --out out './<ro>'";
    let report: serde_json::Value = serde_json::from_str(&shell.exits(1, trial).0).unwrap();
    let bug = &report["bugs"][0];
    assert_eq!(bug["title"], "mkdir fails with EROFS");
    assert_eq!(bug["commands"], serde_json::json!(["mkdir mnt/n"]));
    let script = bug["script"].as_str().unwrap();
    shell.exits(1, &format!("bash '{script}' './<ro>'"));
    shell.ok(&format!("bash '{script}' $MOUNT"));
    shell.ok("cmp out/bug-1-{before,after}.img
              grep -q '&lt;ro&gt;' out/index.html; grep -q '<failure' out/junit.xml
              not grep '<ro>' out/index.html out/junit.xml");
}

#[test]
fn a_driver_that_will_not_start_is_quoted_with_its_escapes_disarmed() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(
        r#"mkdir tmp; printf '#!/bin/sh\nprintf "no \\033[2J disk"; exit 7\n' >bad; chmod +x bad"#,
    );
    let (_, said) = shell.exits(3, "TMPDIR=tmp $TRYDRIVER ./bad");
    assert!(said.contains("exits with status 7") && said.contains(r"no \x1b[2J disk"), "{said}");
    assert!(shell.exits(3, "TMPDIR=tmp $TRYDRIVER ./absent").1.contains("cannot be run"));
    let (_, said) = shell.exits(3, "TMPDIR=tmp $TRYDRIVER --timeout 0.2 sh -c 'exec yes' {mount}");
    assert!(said.contains("has mounted nothing"), "{said}");
    shell.ok(LEAVES_NOTHING);
}

/// A driver of an unknown format, with a small disk in the image that its first argument names.
const OWN_LAYOUT: &str = r#"mkdir tmp
printf '#!/bin/bash\nexec "$MOUNT" -f --no-sync "$1" "$2"\n' >driver
printf '#!/bin/bash\nexec "$MKFS" -q -t lard --size 200K --inodes 20 "$1"\n' >format
chmod +x driver format"#;

const ANY: &str = "TMPDIR=tmp $TRYDRIVER -t any --only stat,readdir,create --sequences 0";

#[test]
fn without_a_format_the_limits_are_measured_and_the_users_image_is_spared() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(&format!("{OWN_LAYOUT}; ./format own.img; cp own.img before"));
    let report =
        shell.json(&format!("{ANY} --json --setup './format ./own.img' ./driver $PWD/own.img mnt"));
    let name = serde_json::json!({"name": "name-length", "value": 28, "reached": true, "refusal": "ENAMETOOLONG"});
    assert_eq!((&report["format"], &report["limits"][0]), (&"any".into(), &name));
    assert_eq!((&report["bugs"], &report["complete"]), (&serde_json::json!([]), &true.into()));
    shell.ok(&format!("cmp own.img before && {LEAVES_NOTHING}"));
}

#[test]
fn a_driver_whose_state_lies_outside_its_folder_is_refused() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(&format!("{OWN_LAYOUT}; ./format shared.img"));
    let fixed = r#"bash -c "exec $PWD/driver $PWD/shared.img \$0" {mount}"#;
    assert!(shell.exits(2, &format!("{ANY} {fixed}")).1.contains("outside its working folder"));
    let (_, said) =
        shell.exits(2, &format!("{ANY} --setup 'ln -s {{here}}/shared.img i' ./driver i mnt"));
    assert!(said.contains("a symlink out of its folder"), "{said}");
}

#[test]
fn a_setup_that_fails_is_quoted_and_is_an_error_in_junit() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(OWN_LAYOUT);
    let (_, said) =
        shell.exits(3, &format!("{ANY} --out out --setup 'echo no disk; exit 5' ./driver i mnt"));
    assert!(said.contains("setup command ended") && said.contains("| no disk"), "{said}");
    shell.ok(&format!("grep -q '<error' out/junit.xml && {LEAVES_NOTHING}"));
}

#[test]
fn a_driver_can_read_the_name_of_its_image() {
    if skip_without_fuse() {
        return;
    }
    let shell = Shell::new();
    shell.ok(OWN_LAYOUT);
    let asking =
        r#"--setup './format i' bash -c "read -r name; exec $PWD/driver \$name \$0" {mount}"#;
    shell.exits(3, &format!("{ANY} {asking}"));
    shell.ok(&format!("{ANY} --stdin i {asking}"));
}

#[test]
fn wrong_usage_exits_with_2() {
    let shell = Shell::new();
    for arguments in [
        "",
        "--only frob true",
        "--time 0 true",
        "-t ext4 true",
        "true --json",
        "--only holes true",
    ] {
        shell.exits(2, &format!("$TRYDRIVER {arguments}"));
    }
}
