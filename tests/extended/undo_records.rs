//! The undo records that earlier releases wrote still take their repairs back.

use crate::corpus::{beside_corpus, images_in};

#[test]
fn each_gives_its_image_back() {
    for image in images_in(&beside_corpus("undo-records")) {
        let sh = image.unpack();
        let record = image.file("undo.gz");
        sh.ok(&format!("gzip -dc '{}' >record; $FSCK --undo -z record img", record.display()));
        assert_eq!(sh.ok("sha256sum img")[..64], image.text("sha256").unwrap()[..64]);
    }
}
