//! The callbacks of a driver in Python, from the log that `sitecustomize.py` writes.

use std::ffi::OsString;

use super::logs::Logs;
use crate::error::Result;
use crate::format::Call;
use crate::text::escape;
use crate::trial::shared::evidence::frame::{Frame, own_frames};

pub const HOOK_NAME: &str = "sitecustomize.py";

/// The variables that make Python load the hook. Another program ignores them.
pub fn variables(logs: &Logs) -> Result<Vec<(&'static str, OsString)>> {
    logs.add_script(HOOK_NAME, include_str!("sitecustomize.py"))?;
    let mut path = OsString::from(logs.folder());
    if let Some(own) = std::env::var_os("PYTHONPATH") {
        path.extend([":".into(), own]);
    }
    let log = logs.path("python").into();
    Ok(vec![("PYTHONPATH", path), ("PYTHONUNBUFFERED", "1".into()), ("TRYDRIVER_CALLBACKS", log)])
}

#[derive(Debug, Default)]
pub struct Callback {
    /// With its arguments.
    call: String,
    /// None if it did not return.
    end: Option<String>,
    /// Where it raised an exception, or hangs.
    pub frames: Vec<Frame>,
}

/// `  File "/home/s/fs.py", line 12 in lookup`
fn frame(line: &str) -> Option<Frame> {
    let (file, rest) = line.strip_prefix("  File \"")?.rsplit_once("\", line ")?;
    let (number, function) = rest.split_once(" in ")?;
    let is_own =
        !file.ends_with(HOOK_NAME) && !file.ends_with("/contextlib.py") && !file.starts_with('<');
    is_own.then(|| Frame::new(function, &format!("{file}:{number}")))
}

fn parse(log: &str) -> Vec<Callback> {
    let callback = |text: &str| {
        // Of the stacks of several threads, only the callback's goes through the hook.
        let stack = text.split("hread 0x").find(|stack| stack.contains(HOOK_NAME));
        Callback {
            call: text.lines().next().unwrap_or_default().into(),
            end: text.lines().find_map(|line| line.strip_prefix("end ")).map(Into::into),
            frames: own_frames(stack.unwrap_or_default().lines().filter_map(frame)),
        }
    };
    format!("\n{log}").split("\ncall ").skip(1).map(callback).collect()
}

fn serves(call: Call) -> &'static [&'static str] {
    match call {
        Call::Stat => &["getattr", "lookup"],
        Call::Create => &["create", "mknod"],
        Call::Truncate => &["truncate", "setattr"],
        Call::Chmod | Call::Utimens => &["setattr"],
        Call::Close => &["flush"],
        Call::Symlink => &["readlink"],
        _ => &[],
    }
}

/// The callback that says most about a call: one that did not end properly, or else the last of the
/// call's own, or else the last that refused.
pub fn main_callback(log: &str, call: Call) -> Option<Callback> {
    let mut all = parse(log);
    let ends_with =
        |one: &Callback, word| one.end.as_ref().is_some_and(|end| end.starts_with(word));
    let name = |one: &Callback| one.call.split('(').next().unwrap_or_default().to_owned();
    // A release is not waited for, so its end may come only in the next part of the log.
    let is_broken =
        |one: &Callback| one.end.is_none() && name(one) != "release" || ends_with(one, "raised");
    let is_own = |one: &Callback| name(one) == call.name() || serves(call).contains(&&*name(one));
    let at = all.iter().position(is_broken).or(all.iter().rposition(is_own));
    let at = at.or(all.iter().rposition(|one| ends_with(one, "refused")))?;
    Some(all.swap_remove(at))
}

impl Callback {
    /// As the callbacks from libfuse's trace are shown.
    pub fn line(&self) -> String {
        let end = self.end.as_deref().unwrap_or("did not return");
        escape(format!("{} {end}", self.call).as_bytes()).into()
    }

    pub fn has_refused(&self) -> bool {
        self.end.as_ref().is_some_and(|end| end.starts_with("refused"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOKUP: &str = "call lookup(1, b'd')\nend refused with ENOENT\n";

    #[test]
    fn a_lookup_before_the_calls_own_callback_is_passed_over() {
        let log = format!("{LOOKUP}call mkdir(1, b'd')\nend returned None\n");
        assert_eq!(
            main_callback(&log, Call::Mkdir).unwrap().line(),
            "mkdir(1, b'd') returned None"
        );
        assert!(main_callback(LOOKUP, Call::Rmdir).unwrap().has_refused());
    }

    #[test]
    fn an_exception_has_the_drivers_frames() {
        let log = "call lookup(1, b'd')\nend raised KeyError: 1\n  File \"/s/fs.py\", line 7 in find\n  \
            File \"/t/sitecustomize.py\", line 80 in plain\ncall mkdir(1)\nend returned None\n";
        let callback = main_callback(log, Call::Mkdir).unwrap();
        assert_eq!(
            callback.frames.iter().map(Frame::to_string).collect::<Vec<_>>(),
            ["find at fs.py:7"]
        );
    }
}
