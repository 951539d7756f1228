//! Reading what libfuse prints under `-d`: each request, the callbacks for it, and the reply.
//!
//! ```text
//! unique: 34, opcode: MKDIR (9), nodeid: 1, insize: 50, pid: 12891
//! mkdir /d 0755 umask=0022
//! getattr /d
//!    unique: 34, error: -2 (No such file or directory), outsize: 16
//! ```

use rustix::io::Errno;

use crate::format::Call;
use crate::text::escape;
use crate::trial::errno::errno_name;

const CALLBACKS: &str = "getattr fgetattr mknod mkdir create open opendir unlink rmdir rename link \
    symlink readlink chmod truncate ftruncate read write readdir readdirplus flush release \
    releasedir access utime utimens";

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
pub struct Trace(Vec<TracedRequest>);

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
    let starts = "unique: |LOOKUP |NODEID: |FORGET |DELETE: |INIT: |flags=0x|max_|FUSE library|\
        nullpath_ok|nopath: |utime_omit_ok|congestion_threshold|time_gran";
    starts.split('|').any(|start| line.starts_with(start)) || callback(line).is_some()
}

impl Trace {
    pub fn parse(text: &[u8]) -> Self {
        let mut requests: Vec<(String, TracedRequest)> = Vec::new();
        for line in String::from_utf8_lossy(text).lines() {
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
        Self(requests.into_iter().map(|(_, request)| request).collect())
    }

    /// For a driver that lives on. A close reaches it late, and may be answered only in the next trace.
    pub fn forget_unanswered(&mut self) {
        self.0.retain(|request| request.reply.is_some());
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The request that says most about a call: the one that was never answered, or else the last
    /// of the call's own, or else the last that failed.
    fn main_request(&self, call: Call) -> Option<&TracedRequest> {
        let opcodes: &[&str] = match call {
            Call::Stat => &["GETATTR", "LOOKUP"],
            Call::Readdir => &["READDIR", "READDIRPLUS"],
            Call::Read => &["READ"],
            Call::Mkdir => &["MKDIR"],
            Call::Rmdir => &["RMDIR"],
            Call::Create => &["CREATE", "MKNOD"],
            Call::Unlink => &["UNLINK"],
            Call::Truncate | Call::Chmod => &["SETATTR"],
            Call::Write => &["WRITE"],
            Call::Rename => &["RENAME"],
            Call::Link => &["LINK"],
            Call::Symlink => &["SYMLINK", "READLINK"],
        };
        let served = || self.0.iter().filter(|request| !request.callbacks.is_empty());
        let is_own = |request: &&TracedRequest| opcodes.contains(&request.opcode.as_str());
        let unanswered = served().find(|request| request.reply.is_none());
        unanswered.or(served().rfind(is_own)).or(served().rfind(|request| request.reply != Some(0)))
    }

    /// Whether a callback returned a number that libfuse could not take for an errno.
    pub fn has_bad_error_value(&self) -> bool {
        self.0.iter().any(|request| request.returned.is_some() && request.reply != Some(0))
    }

    /// Whether the callback for a change reported success, whatever the caller was told.
    pub fn has_succeeded(&self, call: Call) -> bool {
        let is_lookup = |name: &str| name.ends_with("getattr");
        self.main_request(call).is_some_and(|request| match &request.callbacks[..] {
            [(first, _), ..] if is_lookup(first) => false,
            // libfuse looks a new name up only after the callback has returned 0.
            callbacks if callbacks.iter().any(|(name, _)| is_lookup(name)) => true,
            _ => request.reply == Some(0),
        })
    }

    /// The callbacks for a call on `path`, each with its arguments and its result. They are escaped.
    pub fn describe(&self, call: Call, path: &str) -> Vec<String> {
        let Some(request) = self.main_request(call) else { return Vec::new() };
        let callbacks = request.callbacks.iter().filter(|(name, _)| name != "release");
        let callbacks: Vec<_> = callbacks.take(4).collect();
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
            let text = format!("{name}({}) {result}", arguments(name, words, path));
            escape(text.as_bytes()).into_owned()
        };
        callbacks.iter().enumerate().map(line).collect()
    }
}

impl TracedRequest {
    fn note(&mut self, line: &str) {
        let number = |word: Option<&str>| word?.parse().ok();
        if let Some(value) = line.strip_prefix("fuse: bad error value: ") {
            self.returned = number(Some(value));
        } else if line.starts_with("   read[") || line.starts_with("   write[") {
            self.returned = number(line.split_whitespace().nth(1));
        } else if self.reply.is_none() {
            self.callbacks.extend(callback(line));
        }
    }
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
        "read" | "write" => format!("\"{path}\", size {}, offset {}", word(0), word(3)),
        "readdir" | "readdirplus" => format!("\"{path}\", offset {last}"),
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
        assert!(!refuses.has_succeeded(Call::Mkdir) && makes_nothing.has_succeeded(Call::Mkdir));
        assert_eq!(
            makes_nothing.describe(Call::Mkdir, "/d"),
            ["mkdir(\"/d\") returned 0", "getattr(\"/d\") returned -ENOENT"]
        );
    }

    #[test]
    fn a_write_has_its_size_offset_and_result() {
        let call = "write[0] 3 bytes to 9 flags: 0x8001";
        let zero =
            trace("WRITE", &format!("{call}\n   write[0] 0 bytes to 9"), "success, outsize: 24");
        assert!(zero.has_succeeded(Call::Write));
        assert_eq!(
            zero.describe(Call::Write, "/f"),
            ["write(\"/f\", size 3, offset 9) returned 0"]
        );
        let crash = trace("WRITE", call, "").describe(Call::Write, "/f");
        assert_eq!(crash, ["write(\"/f\", size 3, offset 9) did not return"]);
    }

    #[test]
    fn an_errno_without_its_minus_sign_is_shown_as_returned() {
        let reply = "error: -34 (Numerical result out of range), outsize: 16";
        let trace = trace("RMDIR", "rmdir /d\nfuse: bad error value: 39", reply);
        assert!(trace.has_bad_error_value());
        assert_eq!(trace.describe(Call::Rmdir, "/d"), ["rmdir(\"/d\") returned 39"]);
    }
}
