//! Input that claims far more than it is: a clear error under a 1 GiB cap, and nothing left behind.

use crate::shell::Shell;

/// The time limit only stops a test that would otherwise run for hours.
#[track_caller]
fn is_refused(sh: &Shell, command: &str, words: &str) {
    let before = sh.ok("mkdir -p tmp; ls -AR");
    sh.fails(&format!("ulimit -v $((1 << 20)); TMPDIR=$PWD/tmp timeout 300 {command}"), words);
    assert_eq!(sh.ok("ls -AR"), before);
}

/// Makes `zeros`, a compressed stream of 64 GiB, by joining copies of a short one.
fn with_zeros(compressor: &str) -> Shell {
    let sh = Shell::new();
    sh.ok(&format!(
        "head -c 64M /dev/zero | {compressor} >piece
         for _ in $(seq 1024); do
             echo piece
         done | xargs cat >zeros"
    ));
    sh
}

#[test]
fn endless_zeros_are_no_image() {
    for compressor in ["gzip", "bzip2", "xz -0", "zstd"] {
        is_refused(&with_zeros(compressor), "$LSIMG zeros", "only zeros");
    }
}

#[test]
fn an_image_or_a_tar_that_goes_on_and_on_meets_the_limit() {
    let sh = with_zeros("zstd");
    sh.ok("$MKFS img /d/; zstd <img | cat - zeros >image-bomb");
    is_refused(&sh, "$LSIMG image-bomb", "past the limit");
    sh.ok("tar -c img | zstd | cat - zeros >tar-bomb");
    is_refused(&sh, "$MKFS new -d tar-bomb", "the limit");
}

#[test]
fn a_member_too_large_to_store_is_not_unpacked() {
    let sh = with_zeros("gzip");
    sh.ok("truncate -s 60G huge
           (tar -c huge || :) | head -c 512 | gzip | cat - zeros >bomb
           rm huge");
    is_refused(&sh, "$MKFS -t lard img -d bomb", "file too large");
}

#[test]
fn sparse_members_cannot_claim_terabytes() {
    let sh = Shell::new();
    sh.ok("mkdir one many
           truncate -s 8T one/f
           truncate -s 4095M many/{1..300}");
    for archiver in ["tar -S", "tar -S -H posix", "bsdtar"] {
        sh.ok(&format!("{archiver} -cf one.tar one; {archiver} -cf many.tar many"));
        is_refused(&sh, "$MKFS -t lard img -d one.tar", "file too large");
        is_refused(&sh, "$MKFS -t lard img -d many.tar", "past the limit");
    }
}

#[test]
fn a_huge_window_is_refused() {
    let sh = Shell::new();
    sh.ok("$MKFS img
           cat img | zstd --long=30 >zstd
           xz --lzma2=dict=1g,mf=hc3 --memlimit=max <img >xz");
    is_refused(&sh, "$LSIMG zstd", "window");
    is_refused(&sh, "$LSIMG xz", "window");
}

#[test]
fn zeros_take_no_room_while_an_image_is_unpacked() {
    let sh = Shell::new();
    sh.ok("$MKFS -t lard --size 1G --block-size 4096 img /f:<(echo kept)
           zstd -q img");
    let shown = sh.ok("mkdir tmp
                       unshare -m sh -c 'mount -t tmpfs -o size=4M none tmp; TMPDIR=tmp $CPOUT img.zst /f -'");
    assert_eq!(shown, "kept\n");
}
