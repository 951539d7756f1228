//! Reading the tree's C files for the names of its calls, and writing the guest program for it.

use std::path::Path;

use super::tree::Tree;
use crate::error::{Result, fail};
use crate::text::{escape, escape_name};
use crate::trial::kernel::settings::{Invocation, NONE};
use crate::trial::shared::evidence::Frame;

const GUEST: &str = include_str!("guest.c");
/// In lower case, and without underscores.
const SYMLINK_NAMES: [&str; 7] =
    ["symlink", "slink", "symboliclink", "softlink", "symlnk", "linksym", "lnsym"];
const SYNC_NAMES: [&str; 1] = ["sync"];

/// The calls that stock xv6 lacks, by the names that this kernel gives them.
#[derive(Clone, Debug, Default)]
pub struct CallNames {
    pub symlink: Option<String>,
    pub sync: Option<String>,
    /// Calls that are not used, and whose names suggest that they might be one of these two.
    pub similar: Vec<String>,
}

/// The program that the guest program stands in for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Place {
    Shell,
    /// For a kernel whose init does not start the shell, as when it asks for a login.
    Init,
}

/// Each line stays on its line.
fn without_comments(source: &str) -> String {
    let (mut out, mut rest) = (String::new(), source);
    while let Some(start) = ["//", "/*"].iter().filter_map(|sign| rest.find(sign)).min() {
        let (end, kept) = if rest[start..].starts_with("//") { ("\n", 0) } else { ("*/", 2) };
        let len = rest[start..].find(end).map_or(rest.len() - start, |len| len + kept);
        out += &rest[..start];
        out.extend(rest[start..start + len].matches('\n'));
        rest = &rest[start + len..];
    }
    out + rest
}

fn is_of_a_name(c: char) -> bool {
    c.is_ascii_alphanumeric() || c == '_'
}

/// Each function that a header declares, with the number of its parameters.
fn declarations(header: &str) -> Vec<(String, usize)> {
    let declaration = |statement: &str| {
        let (before, rest) = statement.split_once('(')?;
        let name = before.trim_end().rsplit(|c| !is_of_a_name(c)).next()?;
        let parameters = rest.split(')').next()?.trim();
        let count =
            if ["", "void"].contains(&parameters) { 0 } else { parameters.split(',').count() };
        Some((name.to_owned(), count))
    };
    let code = without_comments(header);
    let lines: Vec<&str> =
        code.lines().filter(|line| !line.trim_start().starts_with('#')).collect();
    lines.join("\n").split(';').filter_map(declaration).collect()
}

impl CallNames {
    pub fn of(header: &str, chosen: &Invocation) -> Result<Self> {
        let all = declarations(header);
        let find = |given: &Option<String>, usual: &[&str], wanted: usize| match given.as_deref() {
            Some(NONE) => Ok(None),
            Some(name) if all.contains(&(name.into(), wanted)) => Ok(given.clone()),
            Some(name) => fail!(
                InvalidInput,
                "user.h declares no call {} that takes {}",
                escape(name.as_bytes()),
                if wanted == 0 { "no arguments" } else { "a target and a path" }
            ),
            None => {
                let is_usual =
                    |name: &str| usual.contains(&&name.to_lowercase().replace('_', "")[..]);
                let found = all.iter().find(|(name, count)| *count == wanted && is_usual(name));
                Ok(found.map(|(name, _)| name.clone()))
            }
        };
        let symlink = find(&chosen.symlink, &SYMLINK_NAMES, 2)?;
        let sync = find(&chosen.sync, &SYNC_NAMES, 0)?;
        let is_similar = |name: &&String| {
            let name = name.to_lowercase();
            let is_link = name.contains("link") || name.contains("sym");
            let is_open = symlink.is_none() && chosen.symlink.is_none();
            is_link && is_open && !["link", "unlink"].contains(&&name[..])
        };
        let similar = all.iter().map(|(name, _)| name).filter(is_similar).cloned().collect();
        Ok(Self { symlink, sync, similar })
    }
}

fn find<'a>(tree: &'a Tree, name: &str) -> Result<&'a Path> {
    match tree.find(name) {
        Some(file) => Ok(file),
        None => fail!(
            InvalidInput,
            "{} has no {name}, so it is not an xv6 tree",
            escape_name(&tree.original)
        ),
    }
}

pub fn call_names(tree: &Tree, chosen: &Invocation) -> Result<CallNames> {
    CallNames::of(&tree.text(find(tree, "user.h")?), chosen)
}

/// Between them, ls.c and sh.c include every header that the guest program needs, and in an order that
/// is known to work. xv6's headers have no guards, so none may come twice.
fn includes(sources: [String; 2]) -> String {
    let code = without_comments(&sources.join("\n"));
    let mut seen = Vec::new();
    let is_new = |line: &&str| {
        let name = line.rsplit(['/', '"', '<']).find(|part| part.contains(".h")).map(String::from);
        !seen.contains(&name) && {
            seen.push(name);
            true
        }
    };
    let lines = code.lines().map(str::trim).filter(|line| line.starts_with("#include"));
    lines.filter(is_new).map(|line| format!("{line}\n")).collect()
}

pub fn add_guest(tree: &Tree, names: &CallNames, place: Place) -> Result<()> {
    let [ls, sh] = [find(tree, "ls.c")?, find(tree, "sh.c")?];
    let mut text = includes([tree.text(ls), tree.text(sh)]);
    let as_init = (place == Place::Init).then(|| "1".to_owned());
    for (name, value) in [("SYMLINK", &names.symlink), ("SYNC", &names.sync), ("AS_INIT", &as_init)]
    {
        text.extend(value.iter().map(|value| format!("#define TRY_{name} {value}\n")));
    }
    let file = if place == Place::Init { sh.with_file_name("init.c") } else { sh.into() };
    tree.replace(&file, format!("{text}#line 1 \"trykernel's program\"\n{GUEST}"))
}

/// usertests is never run, and takes an eighth of a stock x86 disk. On a disk that a course has nearly
/// filled, the guest program and the cases need that room.
pub fn empty_usertests(tree: &Tree) -> Result<()> {
    let Some(file) = tree.find("usertests.c") else { return Ok(()) };
    tree.replace(file, "int main(void) { return 0; }\n")
}

/// The line that has this panic, if only one has. It serves where qemu gives no stack.
pub fn panic_site(tree: &Tree, message: &str) -> Option<Frame> {
    let call = format!("panic(\"{message}\"");
    let mut sites = Vec::new();
    for file in tree.files.iter().filter(|file| file.extension().is_some_and(|end| end == "c")) {
        let mut function = String::new();
        for (line, number) in without_comments(&tree.text(file)).lines().zip(1..) {
            if line.starts_with(is_of_a_name) {
                function = declarations(line).pop().map_or(function, |(name, _)| name);
            } else if line.contains(&call) {
                let place = format!("{}:{number}", tree.original.join(file).display());
                sites.push(Frame::new(&function, &place));
            }
        }
    }
    sites.pop().filter(|_| sites.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn names(header: &str) -> CallNames {
        CallNames::of(header, &Invocation::default()).unwrap()
    }

    #[test]
    fn a_call_is_found_by_its_name_and_its_parameters() {
        let found =
            names("#define X(a) 1\nint symbolic_link(const char*, const char*);\nint sync(void);");
        assert_eq!(
            (found.symlink.unwrap(), found.sync.unwrap()),
            ("symbolic_link".into(), "sync".into())
        );
        let none = names(
            "// int symlink(char*, char*);\n/* int slink(char*,\n char*); */ int sync(int fd);",
        );
        assert_eq!((none.symlink, none.sync), (None, None));
    }

    #[test]
    fn an_unknown_name_is_not_guessed_but_is_mentioned() {
        let found = names("int link(char*, char*); int unlink(char*); int mylink(char*, char*);");
        assert_eq!((found.symlink, found.similar), (None, vec!["mylink".into()]));
        let chosen = Invocation { symlink: Some("x(); y".into()), ..Invocation::default() };
        assert!(CallNames::of("int link(char*, char*);", &chosen).is_err());
    }

    #[test]
    fn no_header_is_included_twice() {
        let ls = "#include \"kernel/types.h\"\n// #include \"old.h\"\n#include \"fs.h\"".into();
        let sh = "#include \"types.h\" // again\n#include \"fcntl.h\"".into();
        assert_eq!(
            includes([ls, sh]),
            "#include \"kernel/types.h\"\n#include \"fs.h\"\n#include \"fcntl.h\"\n"
        );
    }
}
