//! Output on a terminal of 80 columns, which util-linux's `script` provides.

use crate::shell::Shell;

fn on_terminal(sh: &Shell, command: &str) -> String {
    let script = format!("NO_COLOR=1 SHELL=/bin/sh script -qc 'stty cols 80; {command}' /dev/null");
    sh.ok(&script).replace('\r', "")
}

fn damaged() -> Shell {
    let sh = Shell::new();
    sh.ok(
        r"$MKFS -q img /a-file-with-a-long-name:<(seq 400); cp img good; poke img 4112 '\376\377'",
    );
    sh
}

#[test]
fn lines_break_between_words_and_lose_none() {
    let sh = damaged();
    let views = [
        "--explain 0x1010",
        "--stat /a-file-with-a-long-name",
        "--diff good",
        "--diff good --fields",
        "--dump 0x1010+4",
    ];
    let commands = views.map(|view| format!("$LSIMG img {view}"));
    for command in commands.iter().map(String::as_str).chain(["$FSCK img", "$FSCK -rn img"]) {
        let shown = on_terminal(&sh, command);
        assert!(shown.lines().all(|line| line.len() <= 80), "{shown}");
        let piped = sh.ok(&format!("{command} 2>&1 || :"));
        assert!(piped.lines().any(|line| line.len() > 80), "{command}: {piped}");
        assert!(shown.split_whitespace().eq(piped.split_whitespace()), "{shown}\n{piped}");
    }
}

#[test]
fn json_and_a_command_to_paste_stay_on_one_line() {
    let sh = damaged();
    assert_eq!(on_terminal(&sh, "$LSIMG -q img --json --explain 0x1010").lines().count(), 1);
    let long = "a-long-name-".repeat(6);
    let shown = on_terminal(&sh, &format!("cp img {long}; $FSCK -r {long}"));
    sh.ok(&format!("{}; cmp img {long}", shown.lines().last().unwrap()));
}
