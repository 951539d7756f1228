//! Images and tars from each compressor, whole and not.

use crate::shell::{Shell, each_format};

const COMPRESSORS: [&str; 4] = ["gzip", "bzip2", "xz", "zstd"];

#[test]
fn an_image_is_read_from_every_compressor_and_from_a_zip() {
    for sh in each_format() {
        sh.ok("$MKFS -t $FORMAT img -d src");
        let zips = ["zip -q - img", "zip -q - - <img"];
        let packs = COMPRESSORS.map(|compressor| format!("{compressor} -1 <img"));
        for pack in packs.iter().map(String::as_str).chain(["pzstd -qc img"]).chain(zips) {
            sh.ok(&format!("{pack} | cat >packed"));
            sh.ok("$FSCK --strict packed");
            sh.ok("cat packed | $LSIMG - --diff img");
            sh.ok("$LSIMG img --diff packed; cat packed | $LSIMG img --diff -");
            if !zips.contains(&pack) {
                sh.ok("$MKFS -t $FORMAT copy -d packed; $LSIMG copy --diff img");
            }
            sh.fails("$RMIMG packed /docs/empty", "unpack it");
        }
    }
}

#[test]
fn joined_and_padded_streams_are_read_whole() {
    let sh = Shell::new();
    sh.ok("noise 300000 >f; tar -cf t f");
    for compressor in COMPRESSORS {
        let (_, said) = sh.exits(0, &format!(
            "(head -c 70000 t | {compressor}; tail -c +70001 t | {compressor}; head -c 999 /dev/zero) >packed
             $MKFS -q img -d packed
             $CPOUT img /f - | cmp - f"
        ));
        assert_eq!(said, "", "{compressor}");
        let (_, said) = sh.exits(0, "echo junk >>packed; $MKFS -q img -d packed");
        assert!(said.contains("followed by other bytes"), "{compressor}: {said}");
    }
}

#[test]
fn a_cut_or_damaged_stream_is_an_error() {
    let sh = Shell::new();
    sh.ok("seq 100000 >f
           $MKFS img /f:f
           tar -cf t f");
    for compressor in COMPRESSORS {
        for cut in ["-c 3000", "-c -2"] {
            let script = format!("{compressor} <t >packed; head {cut} packed | $MKFS img -d -");
            sh.refuses(&script, &format!("the {compressor} data is cut short"));
        }
        sh.ok(&format!("{compressor} <img >packed; poke packed 9000 'wrong'"));
        sh.fails("$CPOUT packed /f -", &format!("the {compressor} data is"));
    }
}

#[test]
fn a_zip_that_cannot_be_read_says_why() {
    let sh = Shell::new();
    sh.ok("seq 10000 >f
           touch g
           $MKFS img
           zip -q -0 whole.zip f g");
    sh.refuses("zip -q -P secret locked.zip f; $MKFS img -d locked.zip", "encrypted");
    sh.refuses("head -c 20000 whole.zip | $MKFS img -d -", "cut short");
    sh.refuses(
        "cp whole.zip bad
         poke bad 9000 wrong
         $MKFS img -d bad",
        "the zip is damaged",
    );
    sh.fails("$LSIMG whole.zip", "not of one image alone");
    sh.ok("cat /bin/true whole.zip >extractor
           $MKFS img -d extractor
           $CPOUT img /f - | cmp - f");
}
