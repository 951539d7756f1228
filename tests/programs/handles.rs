//! Every kind of handle on one file at once, beside a model. The kernel caches for some of them
//! what the others change, and kernels differ in how they keep that straight.

use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use chalkfs::Image;
use memmap2::{MmapMut, MmapOptions};
use rand::rngs::ChaCha8Rng;
use rand::{Rng, RngExt, SeedableRng};

use crate::mounting::each_mount;
use crate::shell::Shell;

const LONGEST: usize = 6 * 4096;
const STEPS: usize = 1500;

enum Handle {
    Read(File),
    Write(File),
    ReadWrite(File),
    Append(File),
    Mapped(MmapMut),
}

struct Run<'a> {
    sh: &'a Shell,
    path: PathBuf,
    dice: ChaCha8Rng,
    handles: Vec<Handle>,
    model: Vec<u8>,
    history: Vec<String>,
}

#[expect(unsafe_code, reason = "only this thread resizes the file, and it keeps within the size")]
fn map(file: &File) -> MmapMut {
    unsafe { MmapOptions::new().len(LONGEST).map_mut(file) }.unwrap()
}

impl Run<'_> {
    #[track_caller]
    fn expect(&self, found: &[u8], start: usize, end: usize) {
        let recent = &self.history[self.history.len().saturating_sub(12)..];
        assert!(
            found == &self.model[start..end],
            "wrong bytes on {} after {recent:#?}",
            self.sh.format()
        );
    }

    fn open(&mut self) {
        let open = |options: &mut fs::OpenOptions| options.open(&self.path).unwrap();
        let handle = match self.dice.random_range(0..11) {
            0 | 1 => Handle::Read(open(File::options().read(true))),
            2 | 3 => Handle::Write(open(File::options().write(true))),
            4 | 5 => Handle::ReadWrite(open(File::options().read(true).write(true))),
            6 | 7 => Handle::Append(open(File::options().append(true))),
            8 | 9 => Handle::Mapped(map(&open(File::options().read(true).write(true)))),
            _ => {
                self.history.push("open with O_TRUNC".into());
                self.model.clear();
                Handle::Write(open(File::options().write(true).truncate(true)))
            }
        };
        self.handles.push(handle);
    }

    fn write(&mut self, which: usize) {
        let size = self.model.len();
        // CS1550 must refuse a write that starts past the end.
        let reach = if self.sh.format() == "cs1550" { size } else { LONGEST.min(size + 5000) };
        let (start, limit) = match self.handles[which] {
            Handle::Read(_) => return,
            Handle::Append(_) => (size, LONGEST),
            Handle::Mapped(_) => (self.dice.random_range(0..=size), size),
            _ => (self.dice.random_range(0..=reach), LONGEST),
        };
        let most = [10, 600, 9000][self.dice.random_range(0..3)];
        let end = limit.min(start + self.dice.random_range(1..most));
        let mut bytes = vec![0; end - start];
        self.dice.fill_bytes(&mut bytes);
        if bytes.is_empty() {
            return;
        }
        let (how, written) = match &mut self.handles[which] {
            Handle::Read(_) => return,
            Handle::Write(file) => ("write-only", file.write_all_at(&bytes, start as u64)),
            Handle::ReadWrite(file) => ("read-write", file.write_all_at(&bytes, start as u64)),
            Handle::Append(file) => ("append", file.write_all(&bytes)),
            Handle::Mapped(map) => ("mapped", (&mut map[start..end]).write_all(&bytes)),
        };
        written.unwrap();
        self.history.push(format!("{how} write {start}..{end}"));
        self.model.resize(size.max(end), 0);
        self.model[start..end].copy_from_slice(&bytes);
    }

    fn read(&mut self, which: usize) {
        let size = self.model.len();
        let start = self.dice.random_range(0..=size);
        self.history.push(format!("read from {start}"));
        match &self.handles[which] {
            Handle::Read(file) | Handle::ReadWrite(file) => {
                let mut found = vec![0; LONGEST + 1];
                let len = file.read_at(&mut found, start as u64).unwrap();
                self.expect(&found[..len], start, size);
            }
            Handle::Mapped(map) => self.expect(&map[start..size], start, size),
            Handle::Write(file) | Handle::Append(file) => {
                assert_eq!(file.metadata().unwrap().len(), size as u64);
            }
        }
    }

    fn truncate(&mut self, which: usize) {
        let (Handle::Write(file) | Handle::ReadWrite(file)) = &self.handles[which] else { return };
        let size = self.dice.random_range(0..=LONGEST);
        file.set_len(size as u64).unwrap();
        self.history.push(format!("truncate to {size}"));
        self.model.resize(size, 0);
    }

    /// What was written to a mapping is due in the image only once it is flushed.
    fn compare_with_image(&mut self) {
        for handle in &self.handles {
            if let Handle::Mapped(map) = handle {
                map.flush().unwrap();
            }
        }
        self.history.push("read the image".into());
        let stored = Image::open(self.sh.path("img")).unwrap().read("/d/f").unwrap();
        self.expect(&stored, 0, self.model.len());
    }

    fn step(&mut self) {
        if self.handles.len() < 5 {
            return self.open();
        }
        let which = self.dice.random_range(0..self.handles.len());
        match self.dice.random_range(0..40) {
            0..16 => self.write(which),
            16..30 => self.read(which),
            30..33 => self.expect(&fs::read(&self.path).unwrap(), 0, self.model.len()),
            33..35 => self.truncate(which),
            35 => self.compare_with_image(),
            _ => drop(self.handles.swap_remove(which)),
        }
    }
}

#[test]
fn mixed_handles_on_one_file_agree_with_a_model() {
    for (seed, sh) in (1..).zip(each_mount()) {
        let path = sh.path("mnt/d/f");
        fs::write(&path, "").unwrap();
        let mut run = Run {
            sh: &sh,
            path,
            dice: ChaCha8Rng::seed_from_u64(seed),
            handles: Vec::new(),
            model: Vec::new(),
            history: Vec::new(),
        };
        (0..STEPS).for_each(|_| run.step());
        run.compare_with_image();
        sh.ok("$FSCK --strict img");
    }
}

#[test]
fn a_reader_sees_what_the_shell_appends_and_overwrites() {
    for sh in each_mount() {
        let shown = sh.ok("cd mnt/d
                           echo one >f
                           cat f
                           echo two >>f
                           cat f
                           printf ONE | dd of=f conv=notrunc status=none
                           cp f g
                           $CPOUT ../../img /d/g -");
        assert_eq!(shown, "one\none\ntwo\nONE\ntwo\n", "{}", sh.format());
    }
}
