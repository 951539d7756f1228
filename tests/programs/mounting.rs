//! Real mounts, used by ordinary programs. What a format can do comes from `lsimg --info`.

use std::fs::{self, File};
use std::io::{Read, Seek, Write};
use std::os::fd::AsRawFd;

use rustix::fs::{CWD, Mode, OFlags, RenameFlags, renameat_with};
use rustix::io::Errno;

use crate::shell::{Shell, each_format, skip_without_fuse};

pub fn each_mount() -> impl Iterator<Item = Shell> {
    let skip = skip_without_fuse();
    each_format().filter(move |_| !skip).inspect(|sh| {
        drop(sh.ok("$MKFS -t $FORMAT img /d/
                    mkdir mnt
                    $MOUNT -t $FORMAT --background -i img mnt"))
    })
}

#[test]
fn ordinary_programs_work_and_the_image_shows_each_step_at_once() {
    for sh in each_mount() {
        let mut steps = vec![
            "cp -rp ../src/. .",
            "mv docs/a.txt d/b.txt",
            "mv vacant spare",
            "cp docs/big.bin d/copy; mv d/copy d/b.txt",
            "dd if=../src/docs/a.txt of=docs/big.bin bs=700 seek=9 conv=notrunc status=none",
            "cat ../src/docs/a.txt >>docs/empty",
            "truncate -s 1001 d/b.txt; truncate -s 80000 d/b.txt",
            "touch d/new; chmod 600 d/new",
            "rm -r docs",
            "tar -C ../src -cf - docs | tar -xf -",
            "rmdir spare",
        ];
        if sh.stores("symlinks") {
            steps.push("ln -s ../d/b.txt docs/soft; ln docs/a.txt d/hard; echo more >>d/hard; rm docs/a.txt");
        }
        if sh.format() != "cs1550" {
            steps.extend([
                "mkdir -p d/e/f; mv docs d/e/f",
                "echo far | dd of=top bs=1 seek=5000 status=none",
            ]);
        }
        sh.ok("mkdir -p host/d");
        for step in steps {
            sh.ok(&format!(
                "(cd host; {step})
                 (cd mnt; {step})
                 $FSCK --strict img
                 rm -rf out
                 $CPOUT -r img / out
                 diff -r --no-dereference host out
                 diff -r --no-dereference host mnt"
            ));
        }
        sh.ok("unmount mnt
               $FSCK --strict img
               $MOUNT img mnt
               diff -r --no-dereference host mnt
               unmount mnt
               echo | $CPIN img - /d/after");
    }
}

#[test]
fn errors_have_the_right_numbers() {
    for sh in each_mount() {
        sh.ok("mkdir mnt/e; touch mnt/d/f mnt/d/g");
        let long = "n".repeat(sh.limit("max_name") as usize + 1);
        let largest = sh.json("$LSIMG -t $FORMAT --info --json img")["max_file_size"].as_u64();
        let too_big = largest.unwrap() + 1;
        sh.refuses(&format!("touch mnt/d/{long}"), "File name too long");
        sh.refuses(&format!("truncate -s {too_big} mnt/d/f"), "File too large");
        sh.refuses("rmdir mnt/d", "not empty");
        sh.refuses("mv -T mnt/e mnt/d", "not empty");
        sh.refuses("mkfifo mnt/d/fifo", "not permitted");
        if !sh.stores("symlinks") {
            sh.refuses("ln -s f mnt/d/l", "not permitted");
        }
        if !sh.stores("hard links") {
            sh.refuses("ln mnt/d/f mnt/d/l", "not permitted");
        }
        if sh.format() == "cs1550" {
            sh.refuses("touch mnt/hello.txt", "not permitted");
            sh.refuses("mkdir mnt/d/sub", "not permitted");
            sh.refuses("echo x | dd of=mnt/d/f bs=1 seek=1 conv=notrunc", "File too large");
        } else {
            sh.fails(&format!("stat mnt/{long}"), "File name too long");
        }
        let rename = |flags| renameat_with(CWD, sh.path("mnt/d/f"), CWD, sh.path("mnt/d/g"), flags);
        assert_eq!(
            [RenameFlags::NOREPLACE, RenameFlags::EXCHANGE].map(rename),
            [Err(Errno::EXIST), Err(Errno::INVAL)]
        );
        sh.fails(
            "for n in $(seq 2000); do
                 : >mnt/d/$n
             done",
            "No space left",
        );
        sh.ok("$FSCK --strict img
               unmount mnt
               $MOUNT -o ro img mnt");
        sh.refuses("touch mnt/d/f", "Read-only file system");
    }
}

#[test]
fn an_open_file_outlives_its_name_and_leaks_nothing() {
    for sh in each_mount() {
        let free = || sh.ok("stat -f -c '%f %d' mnt");
        let empty = free();
        let path = sh.path("mnt/d/f");
        let mut file = File::options().read(true).write(true).create_new(true).open(&path).unwrap();
        file.write_all(&[1; 9000]).unwrap();
        assert_ne!(free(), empty);
        fs::remove_file(&path).unwrap();
        assert_eq!(free(), empty);
        sh.ok("$FSCK --strict img; noise 20000 >mnt/d/f");
        file.write_all(&[2; 100]).unwrap();
        rustix::fs::fadvise(&file, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut content = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut content)).unwrap();
        assert_eq!(content, [&[1; 9000][..], &[2; 100]].concat());
    }
}

#[test]
fn a_listing_is_right_while_entries_come_and_go() {
    for sh in each_mount() {
        sh.ok("unmount mnt
               inodes=
               [ $FORMAT = cs518 ] && inodes='--inodes 200'
               $MKFS -t $FORMAT $inodes img /d/
               $MOUNT img mnt");
        let count = sh.limit("max_directory_entries").min(180);
        (0..count)
            .for_each(|number| fs::write(sh.path(&format!("mnt/d/old{number}")), "").unwrap());
        let mut seen = Vec::new();
        // The buffer holds only a few entries, so the listing takes many calls.
        let directory = File::open(sh.path("mnt/d")).unwrap();
        let mut buffer = [std::mem::MaybeUninit::uninit(); 128];
        let mut entries = rustix::fs::RawDir::new(directory, &mut buffer);
        while let Some(entry) = entries.next() {
            if let Some(number) = entry.unwrap().file_name().to_str().unwrap().strip_prefix("old") {
                fs::remove_file(sh.path(&format!("mnt/d/old{number}"))).unwrap();
                fs::write(sh.path(&format!("mnt/d/new{number}")), "").unwrap();
                seen.push(number.parse::<u64>().unwrap());
            }
        }
        seen.sort_unstable();
        assert_eq!(seen, (0..count).collect::<Vec<_>>());
    }
}

#[test]
fn attributes_are_kept_where_they_are_stored() {
    for sh in each_mount() {
        let shown = sh.ok("touch -d @86400 mnt/d/f
                           chmod 4710 mnt/d/f
                           unmount mnt
                           $MOUNT -o uid=7,gid=8 img mnt
                           stat -c '%a %Y %u:%g' mnt/d/f");
        assert_eq!(shown.starts_with("4710 86400 "), sh.stores("modes"), "{shown}");
        assert!(shown.ends_with(" 7:8\n"));
    }
}

#[test]
fn each_change_shows_in_the_times_at_once() {
    for sh in each_mount() {
        sh.ok("cd mnt/d
               touch ref
               echo one >f
               newer() { [ $1 -nt ref ] && touch ref && [ ! $1 -nt ref ]; }
               newer f
               echo two 1<>f; newer f
               truncate -s 1 f; newer f
               mv f g; newer .
               rm g; newer .
               touch -d @86400.25 ref
               [ $(stat -c %.2Y ref) = 86400.25 ]
               before=$(stat -c %.9Z ref)
               chmod 600 ref
               [ $(stat -c %.9Z ref) != $before ]
               [ $(stat -c %.2Y ref) = 86400.25 ]");
    }
}

#[test]
fn a_signal_ends_the_mount_and_frees_the_image() {
    for (sh, signal) in each_mount().zip(["INT", "TERM", "HUP"]) {
        let (_, log) = sh.exits(
            0,
            &format!(
                "unmount mnt
                 env --default-signal=HUP,TERM $MOUNT -v img mnt &
                 await mountpoint -q mnt
                 touch mnt/d/f
                 kill -{signal} $!
                 await test ! -e mnt/d
                 wait $!
                 $RMIMG img /d/f"
            ),
        );
        assert!(log.contains("create #2 'f': ok"), "{log}");
    }
}

#[test]
fn a_writer_gives_up_on_a_mounted_image() {
    each_mount().take(1).for_each(|sh| sh.refuses("echo | $CPIN img - /d/f", "is mounted"));
}

#[test]
fn a_damaged_image_mounts_only_for_reading() {
    for sh in each_mount().take(1) {
        sh.ok("unmount mnt
               noise 1500 >keep
               $MKFS img /keep:keep /victim:<(noise 1400)
               poke img 0x1016 '\\1\\0'");
        sh.refuses("$MOUNT img mnt", "-o ro");
        sh.fails("$MOUNT -o ro img missing", "does not exist");
        assert_eq!(
            sh.ok("$MOUNT -o ro img mnt
                   cmp keep mnt/keep
                   ls mnt"),
            "keep\nvictim\n"
        );
        sh.fails("cat mnt/victim", "Input/output error");
    }
}

#[test]
fn a_replaced_file_can_be_opened_for_as_long_as_the_kernel_knows_it() {
    for sh in each_mount() {
        let free = || sh.ok("stat -f -c '%f %d' mnt");
        sh.ok("cp src/docs/a.txt mnt/d/f");
        let with_small_file = free();
        sh.ok("cp src/docs/big.bin mnt/d/f");
        // This is where an open stands between its lookup and its call: the mount has seen no open.
        let known = rustix::fs::open(sh.path("mnt/d/f"), OFlags::PATH, Mode::empty()).unwrap();
        sh.ok("cp src/docs/a.txt mnt/d/t
               mv mnt/d/t mnt/d/f
               $FSCK --strict img");
        assert_eq!(free(), with_small_file);
        sh.ok("noise 100000 >mnt/d/reuses");

        let mut old = File::open(format!("/proc/self/fd/{}", known.as_raw_fd())).unwrap();
        rustix::fs::fadvise(&old, 0, None, rustix::fs::Advice::DontNeed).unwrap();
        let mut content = Vec::new();
        old.read_to_end(&mut content).unwrap();
        assert!(content == fs::read(sh.path("src/docs/big.bin")).unwrap(), "{}", sh.format());
    }
}

#[test]
fn a_replaced_symlink_keeps_its_target() {
    for sh in each_mount().filter(|sh| sh.stores("symlinks")) {
        sh.ok("ln -s first mnt/d/l");
        let flags = OFlags::PATH | OFlags::NOFOLLOW;
        let known = rustix::fs::open(sh.path("mnt/d/l"), flags, Mode::empty()).unwrap();
        sh.ok("ln -s second mnt/d/t
               mv -T mnt/d/t mnt/d/l
               ln -s third mnt/d/t");
        assert_eq!(rustix::fs::readlinkat(&known, "", Vec::new()).unwrap().as_bytes(), b"first");
    }
}

#[test]
fn sizes_that_total_a_subtree_are_never_stale() {
    for sh in each_mount().filter(|sh| sh.format() == "fisopfs") {
        let sizes = |step: &str| {
            sh.ok(&format!(
                "cd mnt
                 {step}
                 stat -c %s . d d/e | xargs"
            ))
        };
        assert_eq!(sizes("mkdir d/e; ls -lR >/dev/null"), "0 0 0\n");
        assert_eq!(sizes("noise 5000 >d/e/f"), "5000 5000 5000\n");
        assert_eq!(sizes("truncate -s 70 d/e/f"), "70 70 70\n");
        assert_eq!(sizes("mv d/e/f f"), "70 0 0\n");
        assert_eq!(sizes("mv f d/e/f"), "70 70 70\n");
        assert_eq!(sizes("rm d/e/f"), "0 0 0\n");
    }
}

#[test]
fn an_open_file_can_be_removed_wherever_tmpdir_points() {
    for sh in each_mount().take(1) {
        sh.ok("mkdir relative");
        for tmpdir in ["$PWD/mnt", "$PWD/mnt/d", "relative", "/missing"] {
            let shown = sh.ok(&format!(
                "unmount mnt
                 TMPDIR={tmpdir} $MOUNT img mnt
                 echo kept >mnt/d/f
                 exec 3<mnt/d/f
                 timeout 20 rm mnt/d/f
                 cat <&3"
            ));
            assert_eq!(shown, "kept\n");
        }
    }
}

#[test]
fn any_spelling_of_the_mount_point_works_and_the_type_names_the_format() {
    for (sh, spelling) in each_mount().zip([".", "../mnt/.", "./", "../link", "../mnt/../mnt"]) {
        let kind = sh.ok(&format!(
            "unmount mnt
             ln -s mnt link
             (cd mnt; timeout -s KILL 20 $MOUNT ../img {spelling})
             test -d mnt/d
             findmnt -no FSTYPE mnt"
        ));
        assert_eq!(kind, format!("fuse.{}\n", sh.format()));
    }
}

#[test]
fn auto_unmount_clears_the_mount_of_a_killed_server() {
    for sh in each_mount().take(1) {
        sh.ok("unmount mnt
               is_gone() { not grep -q \" $PWD/mnt \" /proc/self/mounts; }
               $MOUNT -f -o auto_unmount img mnt &
               await test -d mnt/d
               kill -KILL $!
               await is_gone");
    }
}

#[test]
fn an_ignored_signal_stays_ignored() {
    for sh in each_mount().take(1) {
        sh.ok("unmount mnt
               (trap '' HUP; exec $MOUNT -f img mnt) &
               await test -d mnt/d
               kill -HUP $!
               sleep 0.5
               touch mnt/d/f
               kill -TERM $!
               wait $!
               test ! -e mnt/d");
    }
}

#[test]
fn a_signal_leaves_a_later_mount_at_the_same_path_alone() {
    for sh in each_mount().take(1) {
        sh.ok("unmount mnt
               $MKFS other /other/
               $MOUNT -f img mnt &
               await test -d mnt/d
               exec 3<mnt/d
               unmount mnt lazy
               $MOUNT other mnt 3<&-
               kill -TERM $!
               wait $!
               test -d mnt/other");
    }
}

#[test]
fn nofail_excuses_only_a_missing_image() {
    for sh in each_mount().take(1) {
        sh.ok("unmount mnt; echo text >junk");
        assert!(sh.exits(0, "$MOUNT -o nofail missing mnt").1.contains("not mounted"));
        sh.fails("$MOUNT missing mnt", "No such file");
        sh.fails("$MOUNT -o nofail junk mnt", "not an image");
    }
}
