//! Tars that are valid and odd, laid out by hand. The right result is what GNU tar extracts.

use crate::shell::Shell;

#[derive(Default)]
struct Tar(Vec<u8>);

impl Tar {
    fn header(mut self, flag: u8, name: &str, link: &str, size: usize) -> Self {
        let mut block = [0; 512];
        let mut put =
            |at: usize, text: &str| block[at..at + text.len()].copy_from_slice(text.as_bytes());
        put(0, name);
        put(100, "0000755");
        put(108, "0000001");
        put(116, "0000002");
        put(124, &format!("{size:011o}"));
        put(136, "00000000003");
        put(148, "        ");
        put(157, link);
        put(257, "ustar\x0000");
        block[156] = flag;
        let sum: u32 = block.iter().map(|byte| u32::from(*byte)).sum();
        block[148..155].copy_from_slice(format!("{sum:06o}\0").as_bytes());
        self.0.extend(block);
        self
    }

    fn member(self, flag: u8, name: &str, content: &str) -> Self {
        self.header(flag, name, "", content.len()).data(content)
    }

    fn data(mut self, content: &str) -> Self {
        self.0.extend(content.as_bytes());
        self.0.resize(self.0.len().next_multiple_of(512), 0);
        self
    }

    fn file(self, name: &str) -> Self {
        self.member(b'0', name, "text")
    }

    fn pax(self, flag: u8, records: &[&str]) -> Self {
        // Each of these records has two digits in its length.
        let line = |record: &&str| format!("{} {record}\n", record.len() + 4);
        self.member(flag, "pax", &records.iter().map(line).collect::<String>())
    }

    fn save(self) -> Shell {
        let sh = Shell::new();
        std::fs::write(sh.path("t"), [self.0, vec![0; 1024]].concat()).unwrap();
        sh
    }

    /// A line for each entry: type, links, uid, size, time and path.
    fn listing(self) -> Vec<String> {
        let entries = self.save().json("$MKFS -q -t fisopfs img -d t; $LSIMG --json img");
        let line = |entry: &serde_json::Value| {
            let fields = ["type", "links", "uid", "size", "mtime", "path"];
            fields.map(|field| entry[field].to_string().replace('"', "")).join(" ")
        };
        entries.as_array().unwrap().iter().map(line).collect()
    }
}

#[test]
fn a_pax_record_may_hold_newlines() {
    let tar = Tar::default()
        .pax(b'x', &["SCHILY.xattr.user.n=a\n\nb", "path=a\n1", "uid=3000000"])
        .file("a")
        .pax(b'x', &["path=a\n2"])
        .file("a");
    assert_eq!(tar.listing(), ["file 1 3000000 4 3 /a\\n1", "file 1 1 4 3 /a\\n2"]);
}

#[test]
fn a_global_header_holds_until_the_next_and_yields_to_a_members_own() {
    let tar = Tar::default()
        .pax(b'g', &["uid=77", "mtime=-1.5"])
        .file("a")
        .pax(b'x', &["uid=88"])
        .file("b")
        .pax(b'g', &["mtime=9"])
        .file("c");
    assert_eq!(tar.listing(), ["file 1 77 4 -2 /a", "file 1 88 4 -2 /b", "file 1 1 4 9 /c"]);
}

#[test]
fn of_repeated_headers_the_last_counts() {
    let tar = Tar::default()
        .pax(b'x', &["path=first", "uid=55"])
        .pax(b'x', &["path=second"])
        .file("a")
        .member(b'L', "long", "third\0")
        .member(b'L', "long", "fourth\0")
        .file("b");
    assert_eq!(tar.listing(), ["file 1 1 4 3 /fourth", "file 1 1 4 3 /second"]);
}

#[test]
fn a_size_on_a_directory_or_a_link_swallows_nothing() {
    let tar = Tar::default()
        .header(b'5', "d", "", 255)
        .file("f")
        .header(b'1', "g", "f", 4)
        .header(b'1', "h", "f", 4)
        .data("text")
        .file("i");
    let files = ["file 3 1 4 3 /f", "file 3 1 4 3 /g", "file 3 1 4 3 /h", "file 1 1 4 3 /i"];
    assert_eq!(tar.listing()[1..], files);
}

#[test]
fn a_member_goes_through_a_symlink_only_if_that_stays_inside() {
    let through = |target| {
        Tar::default().header(b'5', "usr/lib", "", 0).header(b'2', "lib", target, 0).file("lib/x")
    };
    assert_eq!(through("usr/lib").listing().last().unwrap(), "file 1 1 4 3 /usr/lib/x");
    for target in ["/usr/lib", "../usr/lib", "missing", "lib"] {
        through(target)
            .save()
            .fails("$MKFS -t lard img -d t", &format!("'lib' is a symlink to '{target}'"));
    }
}

#[test]
fn a_broken_tar_is_refused_with_its_cause() {
    let sparse = |map| Tar::default().pax(b'x', &["GNU.sparse.size=99", map]).file("f");
    for (tar, words) in [
        (Tar::default().file("f").data("junk"), "what follows 'f' is not a header"),
        (Tar::default().pax(b'x', &["path=f"]), "announces a member"),
        (Tar::default().pax(b'x', &["size=large"]).file("f"), "size=large"),
        (Tar::default().member(b'x', "pax", "junk").file("f"), "pax record is malformed"),
        (Tar::default().file("d/f").file("d"), "earlier members are inside it"),
        (Tar::default().header(b'1', "g", "f", 0), "not an earlier file"),
        (Tar::default().member(b'M', "f", "rest"), "later volume"),
        (sparse("GNU.sparse.map=5,2,6,2"), "overlap"),
        (sparse("GNU.sparse.map=0,9"), "counts 9 bytes"),
    ] {
        tar.save().fails("$MKFS -t lard img -d t", words);
    }
}

#[test]
fn a_tar_that_may_lack_members_gets_a_warning() {
    let sh = Tar::default().file("a").file("b").save();
    sh.warns("head -c 1024 t | $MKFS img -d -", "no end mark");
    sh.warns("cat t t | $MKFS img -d -", "a second tar");
    sh.is_silent("cat t /dev/zero | head -c 1M >padded || :; $MKFS -q img -d padded");
    sh.is_silent("(gzip <t; head -c 9000 /dev/zero) | $MKFS -q img -d -");
}

#[test]
fn only_a_stream_of_zeros_is_an_empty_tar() {
    let sh = Shell::new();
    sh.warns("tar -cf t -T /dev/null; $MKFS img -d t", "empty tar");
    sh.ok("(head -c 1024 /dev/zero; seq 999) >early
           (head -c 9M /dev/zero; echo x) >late");
    for source in ["early", "late", "<(cat late)", "<(gzip <early)"] {
        sh.refuses(&format!("$MKFS img -d {source}"), "is not a directory, a tar");
    }
}

#[test]
fn a_time_that_the_format_cannot_hold_gets_a_warning() {
    let sh = Tar::default().pax(b'x', &["mtime=-5"]).file("old").save();
    sh.warns("$MKFS -t lard img -d t", "/old: lard cannot store its time");
    let sh = Tar::default().pax(b'x', &["mtime=soon"]).file("f").save();
    sh.warns("$MKFS -t lard img -d t", "mtime=soon");
}

#[test]
fn cpout_writes_every_byte_of_a_target_and_every_time() {
    // Too long for a header, though it would fit if it were tidied.
    let target = format!("/./{}//", "x/".repeat(48));
    let sh = Shell::new();
    let shown = sh.ok(&format!(
        "mkdir src out
         ln -s {target} src/link
         touch -d @-86400 src/old
         $MKFS -q -t fisopfs img -d src
         $CPOUT --tar img / - | tar -C out -xf - 2>/dev/null
         readlink out/link
         stat -c %Y out/old"
    ));
    assert_eq!(shown, format!("{target}\n-86400\n"));
}
