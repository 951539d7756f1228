//! What can be checked of the manual without running it: its links, and the form of its commands.
//! `scripts/check-manual` runs the commands.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};

use pulldown_cmark::{CodeBlockKind, Event, Options, Parser, Tag, TagEnd};

use crate::shell::Shell;

const ROOT: &str = env!("CARGO_MANIFEST_DIR");
/// A link has to work in the packages too, and those have only these.
const PACKAGED: [&str; 3] = ["README.md", "docs", "examples/grade.rs"];
/// `docs/maintainers/testing.md` says what checks each.
const BLOCK_KINDS: [&str; 10] = [
    "sh",
    "sh tarball",
    "sh deb",
    "sh source",
    "sh assignment",
    "sh checkout",
    "text",
    "text excerpt",
    "rust",
    "toml",
];
const SHARED_NAMES: [&str; 3] = ["mkfs", "fsck", "mount"];
const OWN_NAMES: [&str; 6] = ["lsimg", "cpin", "cpout", "rmimg", "trydriver", "trykernel"];

#[derive(Default)]
struct Page {
    anchors: Vec<String>,
    links: Vec<String>,
    /// Each with its kind.
    blocks: Vec<(String, String)>,
    inline_code: Vec<String>,
}

/// As GitHub makes it.
fn anchor(heading: &str) -> String {
    let is_kept = |c: &char| c.is_alphanumeric() || " -_".contains(*c);
    heading.to_lowercase().chars().filter(is_kept).collect::<String>().replace(' ', "-")
}

fn parse(source: &str) -> Page {
    let (mut page, mut text, mut kind) = (Page::default(), String::new(), String::new());
    for event in Parser::new_ext(source, Options::ENABLE_TABLES) {
        match event {
            Event::Start(Tag::Heading { .. }) => text.clear(),
            Event::End(TagEnd::Heading(_)) => page.anchors.push(anchor(&text)),
            Event::Start(Tag::CodeBlock(block)) => {
                text.clear();
                kind = if let CodeBlockKind::Fenced(kind) = block {
                    kind.to_string()
                } else {
                    "indented".into()
                };
            }
            Event::End(TagEnd::CodeBlock) => page.blocks.push((kind.clone(), text.clone())),
            Event::Start(Tag::Link { dest_url, .. } | Tag::Image { dest_url, .. }) => {
                page.links.push(dest_url.to_string());
            }
            Event::Text(part) => text += &part,
            Event::Code(code) => {
                text += &code;
                page.inline_code.push(code.to_string());
            }
            _ => {}
        }
    }
    page
}

fn pages() -> BTreeMap<PathBuf, Page> {
    let listed = Shell::new().ok(&format!("cd '{ROOT}'; find README.md docs -name '*.md'"));
    let read = |path| std::fs::read_to_string(Path::new(ROOT).join(path)).unwrap();
    listed.lines().map(|path| (path.into(), parse(&read(path)))).collect()
}

fn resolve(page: &Path, link: &str) -> PathBuf {
    let mut path = if link.is_empty() { page.into() } else { page.with_file_name("") };
    for part in Path::new(link).components() {
        if part != Component::ParentDir || !path.pop() {
            path.push(part);
        }
    }
    path
}

#[track_caller]
fn assert_none(faults: impl IntoIterator<Item = String>) {
    let faults: Vec<String> = faults.into_iter().collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn every_link_leads_somewhere_and_every_page_is_linked() {
    let (pages, mut faults, mut linked) = (pages(), Vec::new(), BTreeSet::new());
    for (path, page) in &pages {
        for link in page.links.iter().filter(|link| !link.starts_with("https://")) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let file = resolve(path, file);
            let is_packaged = PACKAGED.iter().any(|top| file.starts_with(top));
            let has_anchor =
                pages.get(&file).is_some_and(|own| own.anchors.iter().any(|own| own == anchor));
            if !is_packaged
                || !Path::new(ROOT).join(&file).is_file()
                || !anchor.is_empty() && !has_anchor
            {
                faults.push(format!("{}: {link}", path.display()));
            }
            linked.extend((file != *path).then_some(file));
        }
    }
    let unlinked = pages.keys().filter(|path| !linked.contains(*path) && *path != "README.md");
    assert_none(
        faults.into_iter().chain(unlinked.map(|path| format!("no link to {}", path.display()))),
    );
}

#[test]
fn every_block_is_of_a_kind_that_is_checked() {
    let (pages, mut faults) = (pages(), Vec::new());
    let blocks = || pages.values().flat_map(|page| &page.blocks);
    let outputs: String =
        blocks().filter(|(kind, _)| kind == "text").map(|(_, text)| &text[..]).collect();
    for (path, page) in &pages {
        let mut last_kind = "";
        for (kind, text) in &page.blocks {
            let is_right = match &kind[..] {
                "text" => last_kind == "sh",
                "text excerpt" => text.lines().all(|line| outputs.lines().any(|own| own == line)),
                "sh checkout" => text.lines().all(names_a_part_of_the_checkout),
                _ => BLOCK_KINDS.contains(&&kind[..]),
            };
            faults.extend((!is_right).then(|| format!("{}: {kind}: {text}", path.display())));
            last_kind = kind;
        }
    }
    assert_none(faults);
}

/// A script, or a module of the library's tests.
fn names_a_part_of_the_checkout(line: &str) -> bool {
    line.split(' ').any(|word| {
        let file = match word.strip_prefix("testing::") {
            Some(module) => format!("src/testing/{module}"),
            None if word.starts_with("scripts/") || word.starts_with(".ci/") => word.into(),
            None => return false,
        };
        let path = Path::new(ROOT).join(file);
        path.exists() || path.with_extension("rs").exists()
    })
}

#[test]
fn a_command_in_a_sentence_is_ours_and_has_only_real_options() {
    let (sh, mut faults) = (Shell::new(), Vec::new());
    let names = SHARED_NAMES.into_iter().chain(OWN_NAMES);
    let helps: BTreeMap<&str, String> =
        names.map(|name| (name, sh.ok(&format!("$CHALKFS help {name}")))).collect();
    for (path, page) in pages() {
        for code in &page.inline_code {
            let words: Vec<&str> =
                code.strip_prefix("chalkfs ").unwrap_or(code).split(' ').collect();
            let Some(help) = helps.get(words[0]) else { continue };
            let is_systems = SHARED_NAMES.iter().any(|name| code.starts_with(&format!("{name} ")));
            let is_real = |word: &&str| help.contains(word.split('=').next().unwrap());
            let mut options = words.iter().copied().filter(|word| word.starts_with("--"));
            // That page is about the system's programs too.
            if is_systems && !path.ends_with("installing.md") || !options.all(|word| is_real(&word))
            {
                faults.push(format!("{}: {code}", path.display()));
            }
        }
    }
    assert_none(faults);
}
