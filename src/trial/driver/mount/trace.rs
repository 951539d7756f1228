//! Reading what libfuse prints under `-d`: each request, the callbacks for it, and the reply.
//!
//! ```text
//! unique: 34, opcode: MKDIR (9), nodeid: 1, insize: 50, pid: 12891
//! mkdir /d 0755 umask=0022
//! getattr /d
//!    unique: 34, error: -2 (No such file or directory), outsize: 16
//! ```
//!
//! The driver prints into the same stream, and may print the same words. So a verdict rests only on
//! the replies, and on the difference between a run with `-d` and one without.

use rustix::fs::OFlags;
use rustix::io::Errno;

use crate::format::Call;
use crate::text::escape;
use crate::trial::shared::model::errno::errno_name;

const CALLBACKS: &str = "getattr fgetattr mknod mkdir create open opendir unlink rmdir rename link \
    symlink readlink chmod truncate ftruncate read write readdir readdirplus flush release \
    releasedir access utime utimens fsync fsyncdir statfs getxattr listxattr chown";

#[derive(Debug, Default)]
struct TracedRequest {
    opcode: String,
    /// Each callback's name, and the words after it.
    callbacks: Vec<(String, Vec<String>)>,
    /// What a read or a write returned, or a number that libfuse could not take for an errno.
    returned: Option<i64>,
    /// 0 or a negative errno. None if the driver never replied.
    reply: Option<i32>,
}

/// The requests of one operation.
#[derive(Debug, Default)]
pub struct Trace {
    requests: Vec<TracedRequest>,
    text: String,
}

/// `write[0] 3 bytes to 0` as `write` and its other words.
fn callback(line: &str) -> Option<(String, Vec<String>)> {
    let mut words = line.split(' ');
    let name = words.next()?.split('[').next()?;
    let words: Vec<String> = words.map(String::from).collect();
    let is_libfuses = line.contains('[') || words.iter().any(|word| word.starts_with('/'));
    (is_libfuses && CALLBACKS.split(' ').any(|known| known == name)).then(|| (name.into(), words))
}

pub fn is_from_libfuse(line: &[u8]) -> bool {
    let line = String::from_utf8_lossy(line);
    let line = line.trim();
    let starts = "unique: |dev unique: |cqe unique: |LOOKUP |NODEID: |FORGET |DELETE: |INIT: |\
        flags=0x|max_|FUSE library|nullpath_ok|nopath: |utime_omit_ok|congestion_threshold|time_gran";
    starts.split('|').any(|start| line.starts_with(start)) || callback(line).is_some()
}

/// Also if the driver has left the start of the line without its end.
pub fn may_be_from_libfuse(line: &[u8]) -> bool {
    let text = String::from_utf8_lossy(line);
    ["unique: ", "LOOKUP /", "getattr", "bad error value: "].iter().any(|word| text.contains(word))
        || is_from_libfuse(line)
}

impl Trace {
    pub fn parse(text: &[u8]) -> Self {
        let mut requests: Vec<(String, TracedRequest)> = Vec::new();
        let text = String::from_utf8_lossy(text).into_owned();
        for line in text.lines() {
            let after = |word: &str| line.split_once(word)?.1.split([' ', ',']).next();
            if let Some((id, opcode)) = after("unique: ").zip(after("opcode: ")) {
                requests.push((
                    id.into(),
                    TracedRequest { opcode: opcode.into(), ..TracedRequest::default() },
                ));
            } else if let Some(id) = after("unique: ") {
                let reply = after("error: ").map_or(Some(0), |number| number.parse().ok());
                let request = requests.iter_mut().rfind(|(own, _)| own == id);
                request.into_iter().for_each(|(_, request)| request.reply = reply);
            } else if let Some((_, request)) = requests.last_mut() {
                request.note(line);
            }
        }
        Self { requests: requests.into_iter().map(|(_, request)| request).collect(), text }
    }

    /// For a driver that lives on. A close reaches it late, and may be answered only in the next trace.
    pub fn forget_unanswered(&mut self) {
        self.requests.retain(|request| request.reply.is_some());
    }

    pub fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    /// The request that says most about a call: the one that was never answered or got an impossible
    /// answer, or else the last of the call's own, or else the last that failed.
    fn main_request(&self, call: Call) -> Option<&TracedRequest> {
        let opcodes: &[&str] = match call {
            Call::Stat => &["GETATTR", "LOOKUP"],
            Call::Readdir => &["READDIR", "READDIRPLUS"],
            Call::Read => &["READ"],
            Call::Mkdir => &["MKDIR"],
            Call::Rmdir => &["RMDIR"],
            Call::Create => &["CREATE", "MKNOD"],
            Call::Unlink => &["UNLINK"],
            Call::Truncate => &["SETATTR", "OPEN"],
            Call::Chmod | Call::Utimens => &["SETATTR"],
            Call::Open => &["OPEN"],
            Call::Close => &["FLUSH"],
            Call::Fsync => &["FSYNC", "FSYNCDIR"],
            Call::Access => &["ACCESS"],
            Call::Write => &["WRITE"],
            Call::Rename => &["RENAME"],
            Call::Link => &["LINK"],
            Call::Symlink => &["SYMLINK", "READLINK"],
        };
        let served = || self.requests.iter().filter(|request| !request.callbacks.is_empty());
        let is_own = |request: &&TracedRequest| opcodes.contains(&request.opcode.as_str());
        let unanswered = served().find(|request| request.reply.is_none());
        let has_failed = |request: &&TracedRequest| request.reply != Some(0);
        let failed_open = served().filter(has_failed).find(|request| request.opcode == "OPEN");
        let unusual = unanswered.or(self.with_bad_error_value()).or(failed_open);
        unusual.or(served().rfind(is_own)).or(served().rfind(has_failed))
    }

    fn with_bad_error_value(&self) -> Option<&TracedRequest> {
        self.requests.iter().find(|request| request.returned.is_some() && request.reply != Some(0))
    }

    /// If a callback returned a number that libfuse could not take for an errno, its name. The inner
    /// None is for a driver on the low-level API, which has no names in its trace.
    pub fn bad_error_value(&self) -> Option<Option<String>> {
        let callbacks = &self.with_bad_error_value()?.callbacks;
        Some(callbacks.first().map(|(name, _)| name.clone()))
    }

    /// Whether the last request with this opcode was answered with success.
    pub fn has_succeeded(&self, opcode: &str) -> Option<bool> {
        Some(self.requests.iter().rfind(|request| request.opcode == opcode)?.reply == Some(0))
    }

    /// How many more lines say that `path` was given to getattr, than say that the kernel looked it
    /// up. libfuse calls getattr by itself only after a callback for a new name has returned 0.
    pub fn spare_getattrs(&self, path: &str) -> i64 {
        let starts =
            self.text.lines().filter_map(|line| line.strip_suffix(path)?.strip_suffix(' '));
        let weight = |start: &str| {
            let word = if start.ends_with(']') { start.rsplit_once('[') } else { None };
            let word = word.map_or(start, |(word, _)| word);
            i64::from(word.ends_with("getattr")) - i64::from(word.ends_with("LOOKUP"))
        };
        starts.map(weight).sum()
    }

    /// The callbacks for a call on `path`, each with its arguments and its result. They are escaped.
    /// If the first one refused, all lines after it are the driver's own.
    pub fn describe(&self, call: Call, path: &str, has_first_refused: bool) -> Vec<String> {
        let Some(request) = self.main_request(call) else { return Vec::new() };
        let callbacks = request.callbacks.iter().filter(|(name, _)| name != "release");
        let mut callbacks: Vec<_> = callbacks.collect();
        callbacks.dedup_by_key(|(name, _)| name);
        callbacks.truncate(if has_first_refused { 1 } else { 4 });
        let line = |(at, (name, words)): (usize, &&(String, Vec<String>))| {
            let result = match (request.returned, request.reply) {
                _ if at + 1 < callbacks.len() => "returned 0".into(),
                (Some(number), _) => format!("returned {number}"),
                (None, None) => "did not return".into(),
                (None, Some(0)) => "returned 0".into(),
                (None, Some(number @ -4095..0)) => {
                    format!("returned -{}", errno_name(Errno::from_raw_os_error(-number)))
                }
                (None, Some(number)) => format!("returned {number}"),
            };
            // libfuse 3 calls readdir for both of the kernel's requests.
            let name = name.trim_end_matches("plus");
            let text = format!("{name}({}) {result}", arguments(name, words, path));
            escape(text.as_bytes()).into_owned()
        };
        callbacks.iter().enumerate().map(line).collect()
    }
}

impl TracedRequest {
    fn note(&mut self, line: &str) {
        let number = |word: Option<&str>| word?.parse().ok();
        if let Some((_, value)) = line.split_once("fuse: bad error value: ") {
            self.returned = number(Some(value));
        } else if line.starts_with("   read[") || line.starts_with("   write[") {
            self.returned = number(line.split_whitespace().nth(1));
        } else if self.reply.is_none() {
            self.callbacks.extend(callback(line));
        }
    }
}

fn has_flag(word: &str, flag: OFlags) -> bool {
    u32::from_str_radix(word.trim_start_matches("0x"), 16).is_ok_and(|all| all & flag.bits() != 0)
}

/// libfuse prints a file handle in place of the path of an open file.
fn arguments(name: &str, words: &[String], path: &str) -> String {
    let word = |at: usize| words.get(at).map_or("?", String::as_str);
    let last = words.last().map_or("?", String::as_str);
    let own_path = words.iter().find(|word| word.starts_with('/')).map_or(path, String::as_str);
    // A name with a space in it is several words.
    let own_path =
        if words.join(" ").contains(path) && path.contains(' ') { path } else { own_path };
    match name {
        "open" if has_flag(word(1), OFlags::TRUNC) => format!("\"{own_path}\", with O_TRUNC"),
        "write" if has_flag(last, OFlags::APPEND) => {
            format!("\"{path}\", size {}, offset {}, with O_APPEND", word(0), word(3))
        }
        "read" | "write" => format!("\"{path}\", size {}, offset {}", word(0), word(3)),
        "readdir" => format!("\"{path}\", offset {last}"),
        "truncate" | "ftruncate" => format!("\"{own_path}\", size {last}"),
        "chmod" => format!("\"{own_path}\", mode {last}"),
        "rename" | "link" | "symlink" => format!("\"{}\", \"{path}\"", word(0)),
        _ => format!("\"{own_path}\""),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn trace(opcode: &str, lines: &str, reply: &str) -> Trace {
        let start = format!("unique: 8, opcode: {opcode} (9), nodeid: 1, insize: 50, pid: 1");
        let end = if reply.is_empty() { String::new() } else { format!("   unique: 8, {reply}") };
        Trace::parse(format!("{start}\n{lines}\n{end}\n").as_bytes())
    }

    const ENOENT: &str = "error: -2 (No such file or directory), outsize: 16";

    #[test]
    fn a_mkdir_that_makes_nothing_is_told_from_one_that_refuses() {
        let refuses = trace("MKDIR", "mkdir /d 0755 umask=0022", ENOENT);
        let makes_nothing = trace("MKDIR", "mkdir /d 0755 umask=0022\ngetattr /d", ENOENT);
        assert_eq!([&refuses, &makes_nothing].map(|trace| trace.spare_getattrs("/d")), [0, 1]);
        assert_eq!(
            makes_nothing.describe(Call::Mkdir, "/d", false),
            ["mkdir(\"/d\") returned 0", "getattr(\"/d\") returned -ENOENT"]
        );
    }

    #[test]
    fn the_drivers_own_lines_count_the_same_with_and_without_the_trace() {
        let own = Trace::parse(b"getattr /d\ngetattr /d\nno end: ").spare_getattrs("/d");
        let lookup =
            "LOOKUP /d\ngetattr[NULL] /d\ngetattr /d\nmkdir /d 0755 umask=0022\ngetattr /d";
        assert_eq!(trace("MKDIR", lookup, ENOENT).spare_getattrs("/d"), own);
        let after_success = format!("{lookup}\nno end: getattr[NULL] /d");
        assert_eq!(trace("MKDIR", &after_success, ENOENT).spare_getattrs("/d"), own + 1);
    }

    #[test]
    fn the_newest_libfuse_is_read_too() {
        for source in ["dev", "cqe"] {
            let request = format!("{source} unique: 8, opcode: READDIRPLUS (44), nodeid: 1");
            assert!(is_from_libfuse(request.as_bytes()));
            let text =
                format!("{request}\nreaddirplus[0] from 0\n   unique: 8, success, outsize: 9");
            let callbacks = Trace::parse(text.as_bytes()).describe(Call::Readdir, "/", false);
            assert_eq!(callbacks, ["readdir(\"/\", offset 0) returned 0"]);
        }
    }

    #[test]
    fn a_write_has_its_size_offset_and_result() {
        let call = "write[0] 3 bytes to 9 flags: 0x8001";
        let zero =
            trace("WRITE", &format!("{call}\n   write[0] 0 bytes to 9"), "success, outsize: 24");
        assert_eq!(zero.has_succeeded("WRITE"), Some(true));
        assert_eq!(
            zero.describe(Call::Write, "/f", false),
            ["write(\"/f\", size 3, offset 9) returned 0"]
        );
        let crash = trace("WRITE", call, "").describe(Call::Write, "/f", false);
        assert_eq!(crash, ["write(\"/f\", size 3, offset 9) did not return"]);
    }

    #[test]
    fn an_errno_without_its_minus_sign_is_shown_as_returned() {
        let reply = "error: -34 (Numerical result out of range), outsize: 16";
        let trace = trace("RMDIR", "rmdir /d\nfuse: bad error value: 39", reply);
        assert_eq!(trace.bad_error_value(), Some(Some("rmdir".into())));
        assert_eq!(trace.describe(Call::Rmdir, "/d", true), ["rmdir(\"/d\") returned 39"]);
    }
}
