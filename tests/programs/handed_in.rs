//! Images as they are handed in: compressed, piped, padded, or spoiled on the way.

use crate::shell::{Shell, each_format, skip_without_fuse};

#[test]
fn every_reader_takes_a_gzipped_or_piped_image() {
    for sh in each_format() {
        sh.ok("$MKFS -t $FORMAT img -d src; gzip -1 <img >packed");
        for (feed, image) in
            [("", "packed"), ("", "<(cat img)"), ("cat packed |", "-"), ("<img", "-")]
        {
            sh.is_silent(&format!("{feed} $FSCK --strict {image}"));
            sh.is_silent(&format!("{feed} $FSCK -r -n {image}"));
            sh.is_silent(&format!("{feed} $LSIMG img --diff {image}"));
            sh.is_silent(&format!(
                "{feed} $CPOUT {image} /docs/big.bin - | cmp - src/docs/big.bin"
            ));
            sh.is_silent(&format!("{feed} $MKFS -q copy -d {image}; $LSIMG copy --diff img"));
        }
    }
}

#[test]
fn a_read_only_mount_takes_them_too() {
    if skip_without_fuse() {
        return;
    }
    for sh in each_format().take(1) {
        sh.ok("$MKFS img -d src
               gzip <img >packed
               mkdir mnt");
        for mount in
            ["$MOUNT -o ro packed mnt", "cat packed | $MOUNT -r - mnt", "$MOUNT -r <(cat img) mnt"]
        {
            sh.ok(&format!(
                "{mount}
                 diff -r src mnt
                 unmount mnt"
            ));
        }
        sh.fails("$MOUNT packed mnt", "-o ro");
        sh.fails("$MOUNT - mnt <img", "-o ro");
    }
}

#[test]
fn a_writer_says_what_to_do() {
    let sh = Shell::new();
    sh.ok("$MKFS plain /f; gzip <plain >img");
    for writer in ["$CPIN img plain /g", "$RMIMG img /f", "$MKFS -a img /g"] {
        sh.refuses(writer, "gunzip");
    }
    assert!(sh.exits(8, "$FSCK -r img").1.contains("gunzip"));
    sh.fails("$RMIMG - /f <plain", "save it to a file");
    sh.fails("$RMIMG <(cat plain) /f", "save it to a file");
}

#[test]
fn a_padded_image_is_read() {
    for sh in each_format() {
        for padding in ["echo", "noise 70000", "head -c 3M /dev/zero"] {
            sh.ok(&format!("$MKFS -t $FORMAT img -d src; ({padding}) | cat img - >padded"));
            sh.is_silent("$FSCK padded");
            sh.is_silent("$LSIMG padded --diff img");
        }
    }
}

#[test]
fn converted_line_ends_are_named_and_never_repaired() {
    for sh in each_format() {
        sh.ok("seq 9000 >src/docs/text; $MKFS -t $FORMAT whole -d src");
        let whole = std::fs::read(sh.path("whole")).unwrap();
        let lines: Vec<&[u8]> = whole.split(|byte| *byte == b'\n').collect();
        std::fs::write(sh.path("img"), lines.join(&b"\r\n"[..])).unwrap();
        sh.refuses("$CPOUT img /docs/text -", "line ends");
        for check in ["$FSCK img", "$FSCK -r img", "$FSCK -r --type $FORMAT img"] {
            assert!(sh.exits(8, check).1.contains("line ends"));
        }
        sh.ok("cmp img before");
    }
}

#[test]
fn an_image_of_dos_text_is_not_taken_for_a_converted_one() {
    let sh = Shell::new();
    sh.ok(r"seq 300 | sed 's/$/\r/' >dos
            $MKFS img /a:dos /b:dos
            echo -n x >>img");
    sh.is_silent("$CPOUT img /b - | cmp - dos");
    sh.exits(1, r"poke img 0x1010 '\377\377'; $FSCK -r img");
}

#[test]
fn what_came_in_place_of_the_image_is_named() {
    let sh = Shell::new();
    sh.ok("$MKFS whole /f:<(seq 1000)");
    for (make, words) in [
        ("echo version https://git-lfs.github.com/spec/v1", "Git LFS pointer"),
        ("printf '\\n\\n<!DOCTYPE html>\\n<html>'", "web page"),
        ("iconv -f latin1 -t utf-8 whole", "re-encoded"),
        ("printf '\\377\\376'; iconv -f latin1 -t utf-16le whole", "UTF-16"),
        ("base64 whole", "it is text"),
    ] {
        sh.ok(&format!("({make}) >img; cp img before"));
        let (_, said) = sh.exits(8, "$FSCK -r img");
        assert!(said.contains(words), "{said}");
        sh.ok("cmp img before");
    }
}

#[test]
fn an_image_that_a_driver_wrote_far_past_gets_a_warning() {
    for sh in each_format() {
        sh.ok("$MKFS -t $FORMAT img -d src; poke img '1 << 32' x; stat -c %s img >before");
        let said = sh.exits(4, "$FSCK --strict img").1;
        assert!(said.contains("warning [image-too-long]"), "{said}");
        sh.ok("$FSCK -r img; $CPIN img src/docs/a.txt /docs/b.txt; stat -c %s img | cmp - before");
    }
}
