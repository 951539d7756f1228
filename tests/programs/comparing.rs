//! `lsimg --diff` with a directory or an archive, and the block numbers of `--map`.

use crate::shell::{Shell, each_format};

#[test]
fn an_image_equals_what_it_was_made_from() {
    for sh in each_format() {
        sh.ok("$MKFS -q -t $FORMAT img -d src; tar -C src -czf src.tgz .");
        for command in [
            "$LSIMG img --diff src",
            "$LSIMG img --diff src.tgz",
            "cat src.tgz | $LSIMG img --diff -",
        ] {
            sh.is_silent(command);
        }
    }
}

#[test]
fn a_directory_and_an_archive_give_the_same_differences_as_an_image() {
    let sh = Shell::new();
    sh.ok(
        "mkdir -p a/extra a/kind b/more/deep; noise 3000000 >a/big; cp a/big b/big; chmod 600 a/big
           poke a/big 2999999 a; poke b/big 2999999 b; echo 1 >a/short; echo 12 >b/short
           touch a/extra/x b/kind; ln -s x a/link; ln -s y b/link; touch -h -d @5 {a,b}/*
           $MKFS -q -t lard img -d a; $MKFS -q -t lard b.img -d b; tar -C b -cf b.tar .",
    );
    for options in ["", "--metadata", "/more", "/extra/x", "/more/../short"] {
        let listed = |other| {
            sh.exits(1, &format!("cp -a {other} other; $LSIMG img --diff other {options}")).0
        };
        let [image, directory, archive] = ["b.img", "b", "b.tar"].map(|other| {
            sh.ok("rm -rf other");
            listed(other)
        });
        assert!(!image.is_empty(), "{options}");
        assert_eq!([&directory, &archive], [&image; 2], "{options}");
    }
    let (listed, said) = sh.exits(1, "$LSIMG img --diff b");
    assert!(listed.starts_with("~ /big: content differs: from byte 2999999,"), "{listed}");
    assert_eq!(said, "lsimg: signs: + only in img, - only in b, ~ differs, ! unreadable\n");
    assert_eq!(sh.exits(1, "$LSIMG -q img --diff b").1, "");
}

#[test]
fn what_the_format_cannot_hold_is_a_difference_and_no_error() {
    let sh = Shell::new();
    sh.ok("mkdir d; noise 200000 >d/f; mkfifo d/pipe; head -c 100 d/f | $MKFS -q -t fisopfs img /f:-; tar -C d -cf d.tar .");
    for other in ["d", "d.tar"] {
        assert_eq!(
            sh.exits(1, &format!("timeout 20 $LSIMG img --diff {other}")).0,
            format!(
                "~ /f: content differs: from byte 100, with sizes 100 and 200000\n- /pipe: only in {other}: FIFO\n"
            )
        );
    }
}

#[test]
fn the_image_is_left_out_of_its_own_directory() {
    Shell::new().warns("echo >f; $MKFS -q img /f:f; $LSIMG img --diff .", "the image itself");
}

#[test]
fn what_cannot_be_compared_is_named() {
    let sh = Shell::new();
    sh.ok("mkdir d; ln -s link d/link; $MKFS -q img /link/f; noise 2000 >junk");
    sh.fails("$LSIMG img --diff junk", "junk: is not a directory, a tar, a zip or an image");
    sh.fails("$LSIMG img --diff none", "none: No such file");
    sh.fails("$LSIMG d --diff img", "name the image first");
    sh.fails("$LSIMG img --diff d --fields", "compares two images");
    sh.fails("$LSIMG img --diff d /link/none", "/link/none: No such file");
}

#[test]
fn a_path_leads_through_symlinks_as_it_does_in_the_image() {
    let sh = Shell::new();
    sh.ok("mkdir -p d/sub; echo 1 >d/sub/f; ln -s sub d/near; ln -s /near d/sub/far; $MKFS -q -t lard img -d d");
    for path in ["/near/", "/near/f", "/sub/far/f"] {
        sh.is_silent(&format!("echo 1 >d/sub/f; $LSIMG img --diff d {path}"));
        sh.exits(1, &format!("echo 2 >d/sub/f; $LSIMG img --diff d {path}"));
    }
}

#[test]
fn a_cell_of_the_map_has_the_number_that_the_listing_gives() {
    for sh in each_format() {
        sh.ok("$MKFS -q -t $FORMAT img -d src --seed 3");
        let stat = sh.json("$LSIMG img --stat --json /docs/a.txt");
        let runs = stat["blocks"].as_array().unwrap().iter().filter(|run| run["content"] == true);
        let runs: Vec<_> =
            runs.map(|run| ["first", "count"].map(|key| run[key].as_u64().unwrap())).collect();
        let drawn = sh.ok("COLUMNS=1000 $LSIMG img --map /docs/a.txt");
        let run = |&[first, count]: &[u64; 2]| match count {
            1 => first.to_string(),
            _ => format!("{first}-{}", first + count - 1),
        };
        let order = runs.iter().map(run).collect::<Vec<_>>().join(", ");
        assert!(drawn.contains(&format!("blocks of /docs/a.txt, in order: {order}\n")), "{drawn}");

        assert!(drawn.contains("cell: 1 block "), "{drawn}");
        let mut marked = Vec::new();
        for row in drawn.lines().filter(|line| line.starts_with("0x")) {
            if let [_, block, cells] = row.split_whitespace().collect::<Vec<_>>()[..] {
                marked.extend(
                    cells
                        .match_indices('@')
                        .map(|(at, _)| block.parse::<u64>().unwrap() + at as u64),
                );
            }
        }
        let is_marked = |&[first, count]: &[u64; 2]| {
            (first..first + count).all(|block| marked.contains(&block))
        };
        assert!(runs.iter().all(is_marked), "{}: {order} and {marked:?}", sh.format());
    }
}

#[test]
fn svg_needs_no_map() {
    let sh = Shell::new();
    sh.ok("$MKFS -q img /f:<(seq 400); $LSIMG img --svg one /f; $LSIMG img --map --svg two /f; cmp one two
           grep -q 'in order: 0-2' one");
    sh.exits(2, "$LSIMG img --svg one --info");
    sh.refuses("cp img other; $LSIMG --svg img other", "img: is an image");
}
