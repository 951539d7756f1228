//! Making an operation's system calls, as requests to the guest program.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::time::{Duration, Instant};

use super::instance::KernelInstance;
use super::seek::{FEWEST_BLOCKS, Shortcut};
use crate::error::AtHost;
use crate::format::FileType;
use crate::inspect::Inspector;
use crate::trial::kernel::c_lines::{self, Flags};
use crate::trial::shared::case::data::{Data, Pattern};
use crate::trial::shared::case::operation::{KillTime, Operation, Route};
use crate::trial::shared::image::contents::inspect;
use crate::trial::shared::model::Model;
use crate::trial::shared::model::errno::NO_ERRNO;
use crate::trial::shared::model::reply::{Answer, Listed, Refusal, Reply, Status};
use crate::trial::shared::system::Flow;

/// The size of the guest's buffer.
const BUFFER: u64 = 32768;
/// So many bytes from the first wrong one on are fetched.
const SAMPLE: usize = 12;
/// The descriptors below this are the console.
const FIRST_DESCRIPTOR: i64 = 3;
/// No xv6 has smaller blocks.
const SMALLEST_BLOCK: u64 = 512;
/// From the end of one commit, this long gets a kernel into the middle of its next transaction.
const INTO_TRANSACTION: Duration = Duration::from_micros(700);

const REFUSED: Reply = Err(Refusal { errno: NO_ERRNO, done: 0 });

/// As `try_sum` in guest.c.
fn sum(bytes: &[u8]) -> i64 {
    let fold = |sum: u32, byte: &u8| (sum ^ u32::from(*byte)).wrapping_mul(16_777_619);
    (bytes.iter().fold(2_166_136_261, fold) >> 1).into()
}

fn write_request(file: i64, data: Data) -> String {
    let (kind, first) = match data.pattern {
        Pattern::Text(first) => ('t', first),
        Pattern::Binary(first) => ('b', first),
        Pattern::Zeros => ('z', 0),
    };
    format!("w {file} {} {kind} {first}", data.len)
}

fn complaint(text: String) -> Flow<Reply> {
    Ok(Ok(Answer::Complaint(text)))
}

impl KernelInstance<'_> {
    /// Asks for one system call, which a report shows as `shown`. Returns its result.
    fn call(&mut self, request: &str, shown: String) -> Flow<[i64; 5]> {
        self.returned.push(format!("{shown} does not return"));
        let numbers = self.ask(request)?.numbers;
        self.returned.pop();
        self.returned.push(format!("{shown} = {}", numbers[0]));
        Ok(numbers)
    }

    /// A call that takes only paths.
    fn on_paths(&mut self, request: char, name: &str, paths: &[&str]) -> Flow<Reply> {
        let [result, ..] =
            self.call(&format!("{request} {}", paths.join(" ")), c_lines::call(name, paths))?;
        Ok(if result < 0 { REFUSED } else { Ok(Answer::Done) })
    }

    pub fn perform(&mut self, operation: &Operation, model: &Model) -> Flow<Reply> {
        use Operation::*;
        let path = operation.path();
        let held = operation.descriptor().and_then(|own| self.open_files.get(&own).copied());
        match (operation, held) {
            (Mkdir(_), _) => self.on_paths('m', "mkdir", &[path]),
            (Unlink(_) | Rmdir(_), _) => self.on_paths('u', "unlink", &[path]),
            (Link { from, .. }, _) => self.on_paths('l', "link", &[from, path]),
            (Symlink { target, .. }, _) => self.symlink(target, path, model),
            (Close { descriptor, .. }, Some(file)) => {
                self.open_files.remove(descriptor);
                let [result, ..] = self.call(&format!("c {file}"), "close(fd)".into())?;
                Ok(if result < 0 { REFUSED } else { Ok(Answer::Done) })
            }
            (_, Some(file)) => self.on_open_file(file, operation, model),
            (_, None) => self.with_file(operation, model),
        }
    }

    /// A symlink that finds the disk full may leave its name behind, as no handout says otherwise.
    fn symlink(&mut self, target: &str, path: &str, model: &Model) -> Flow<Reply> {
        let name = self.kernel.built.names.symlink.clone().unwrap_or_default();
        let paths =
            if self.kernel.swaps_symlink_arguments { [path, target] } else { [target, path] };
        let reply = self.on_paths('s', &name, &paths)?;
        if reply.is_err() && model.get(path).is_none() {
            let _ = self.on_paths('u', "unlink", &[path])?;
        }
        Ok(reply)
    }

    fn with_file(&mut self, operation: &Operation, model: &Model) -> Flow<Reply> {
        let path = operation.path();
        let flags = Flags::of(operation, model.kind(path));
        let [file, ..] =
            self.call(&format!("o {} {path}", flags.letters()), c_lines::open(path, flags))?;
        if file < 0 {
            return Ok(REFUSED);
        } else if file < FIRST_DESCRIPTOR {
            return complaint(format!("open returns {file}, which is the console's descriptor"));
        } else if let Some(descriptor) = operation.descriptor() {
            self.open_files.insert(descriptor, file);
            return Ok(Ok(Answer::Done));
        }
        let offset = c_lines::offset_of(operation);
        let passed = if offset > 0 { self.skip(file, model.followed(path), offset)? } else { 0 };
        let reply = if passed == offset as i64 {
            self.on_open_file(file, operation, model)?
        } else if model.size(path) < offset {
            REFUSED
        } else {
            Ok(Answer::Complaint(format!("reading up to byte {offset} gives only {passed} bytes")))
        };
        if self.console.is_some() {
            self.call(&format!("c {file}"), "close(fd)".into())?;
            self.returned.pop();
        }
        Ok(reply)
    }

    fn skip(&mut self, file: i64, path: &str, offset: u64) -> Flow<i64> {
        let may_reboot = self.open_files.is_empty() && offset >= FEWEST_BLOCKS * SMALLEST_BLOCK;
        let shortcut = match self.kernel.layout.filter(|_| may_reboot) {
            Some(layout) => Shortcut::make(&self.image_path(), layout, path, offset)?,
            None => None,
        };
        self.needs_reboot |= shortcut.is_some();
        let result = self.call(&format!("k {file} {offset}"), format!("read(fd, buf, {offset})"));
        shortcut.map_or(Ok(()), Shortcut::undo)?;
        Ok(result?[0])
    }

    fn on_open_file(&mut self, file: i64, operation: &Operation, model: &Model) -> Flow<Reply> {
        match operation {
            Operation::Stat(_) | Operation::FullStat(_) => self.status(file),
            Operation::List(_) => self.list(file),
            Operation::Read { path, range, .. } => {
                // One byte more than the file has shows a read that does not stop at the end.
                let range = range.clone().unwrap_or(0..model.size(path) + 1);
                self.read(
                    file,
                    range.end - range.start,
                    model.content_in(path, Some(range.clone())),
                    range.start,
                )
            }
            Operation::Write { data, route: Route::Killed(time), .. } => {
                self.kill_in_write(file, *data, *time)
            }
            Operation::Write { data, .. } => self.write(file, *data),
            _ => Ok(Ok(Answer::Done)),
        }
    }

    fn status(&mut self, file: i64) -> Flow<Reply> {
        let [result, kind, links, size, _] =
            self.call(&format!("f {file}"), "fstat(fd, &st)".into())?;
        // Courses give a symlink's type any number after the stock three.
        let kind = match kind {
            1 => Some(FileType::Directory),
            2 => Some(FileType::File),
            4.. => Some(FileType::Symlink),
            _ => None,
        };
        let status =
            Status { kind, size: size as u64, links: links as u64, mode: 0, blocks: 0, mtime: 0 };
        Ok(if result < 0 { REFUSED } else { Ok(Answer::Status(status)) })
    }

    fn list(&mut self, file: i64) -> Flow<Reply> {
        let response = self.ask(&format!("d {file}"))?;
        let names = response.parts.into_iter().filter(|name| name != b"." && name != b"..");
        let listed = names.map(|name| Listed { name, kind: None }).collect();
        Ok(if response.numbers[0] < 0 { REFUSED } else { Ok(Answer::Names(listed)) })
    }

    /// The console is too slow for the bytes themselves, so only their sums are compared with `right`.
    fn read(&mut self, file: i64, len: u64, right: &[u8], start: u64) -> Flow<Reply> {
        let mut done = 0;
        while done < len as usize {
            let wanted = (len - done as u64).min(BUFFER);
            self.returned.truncate(self.returned.len() - usize::from(done > 0));
            let [got, own_sum, ..] =
                self.call(&format!("r {file} {wanted}"), format!("read(fd, buf, {wanted})"))?;
            if got < 0 {
                return Ok(REFUSED);
            } else if got as u64 > wanted {
                return complaint(format!("a read of {wanted} bytes returns {got}"));
            }
            let piece = right.get(done..done + got as usize);
            if let Some(piece) = piece.filter(|piece| sum(piece) != own_sum) {
                let (at, sample) = self.first_wrong_bytes(piece)?;
                return Ok(Ok(Answer::WrongBytes { at: start + (done + at) as u64, sample }));
            }
            done += got as usize;
            if piece.is_none() || (got as u64) < wanted {
                break;
            }
        }
        let mut bytes = right[..done.min(right.len())].to_vec();
        bytes.resize(done, 0);
        Ok(Ok(Answer::Bytes(bytes)))
    }

    /// Halves the guest's buffer, which is known to differ from `right`.
    fn first_wrong_bytes(&mut self, right: &[u8]) -> Flow<(usize, Vec<u8>)> {
        let (mut good, mut bad) = (0, right.len());
        while bad - good > 1 {
            let middle = (good + bad) / 2;
            let is_right = self.ask(&format!("h 0 {middle}"))?.numbers[0] == sum(&right[..middle]);
            *if is_right { &mut good } else { &mut bad } = middle;
        }
        let sample = self.ask(&format!("x {good} {}", SAMPLE.min(right.len() - good)))?;
        Ok((good, sample.parts.concat()))
    }

    fn write(&mut self, file: i64, data: Data) -> Flow<Reply> {
        let shown = format!("write(fd, buf, {})", data.len);
        let [last, before, ..] = self.call(&write_request(file, data), shown.clone())?;
        let done = before.saturating_add(last.max(0)).max(0) as u64;
        if last >= 0 {
            self.returned.pop();
            self.returned.push(format!("{shown} = {done}"));
        }
        match done.cmp(&data.len) {
            std::cmp::Ordering::Less => Ok(Err(Refusal { errno: NO_ERRNO, done })),
            std::cmp::Ordering::Equal => Ok(Ok(Answer::Done)),
            std::cmp::Ordering::Greater => {
                complaint(format!("a write of {} bytes returns {done}", data.len))
            }
        }
    }

    /// The commits are counted in the image, where the log's header names some blocks during each.
    fn kill_in_write(&mut self, file: i64, data: Data, time: KillTime) -> Flow<Reply> {
        let path = self.image_path();
        let header =
            self.kernel.layout.and_then(|layout| log_header(&inspect(&path, Some(layout)).ok()?));
        let image = File::open(&path).at_host(&path)?;
        let is_in_log = || {
            let mut count = [0; 4];
            header.is_some_and(|at| image.read_exact_at(&mut count, at).is_ok()) && count != [0; 4]
        };
        let Some(console) = &mut self.console else { return Ok(REFUSED) };
        console.send(&write_request(file, data));
        let (mut changes, mut was_in_log) = (0, false);
        let wanted = 2 * u32::from(time.commits) - u32::from(time.is_in_log && time.commits > 0);
        let end = Instant::now() + self.patience;
        while changes < wanted && !console.has_response() && Instant::now() < end {
            changes += u32::from(std::mem::replace(&mut was_in_log, is_in_log()) != was_in_log);
            std::thread::sleep(Duration::from_micros(20));
        }
        if changes < wanted {
            self.response()?;
        } else if !time.is_in_log {
            std::thread::sleep(INTO_TRANSACTION);
        }
        self.power_off();
        Ok(REFUSED)
    }
}

pub fn log_header(image: &Inspector) -> Option<u64> {
    let regions = image.info().regions().ok()?;
    let header = regions.iter().find(|region| region.name() == "log header")?.bytes();
    (!header.is_empty()).then_some(header.start)
}
