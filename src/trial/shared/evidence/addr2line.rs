//! The functions and lines at the addresses of a program.

use std::io::{Seek, Write};
use std::path::Path;
use std::process::{Command, Stdio};

use super::frame::Frame;

/// For each address: its frame, after those that were inlined into it. None if `tool` cannot be run.
pub fn frames_at(tool: &str, program: &Path, addresses: &[u64]) -> Option<Vec<Vec<Frame>>> {
    let mut input = tempfile::tempfile().ok()?;
    for address in addresses {
        writeln!(input, "{address:#x}").ok()?;
    }
    input.rewind().ok()?;
    let mut command = Command::new(tool);
    command.args(["-a", "-f", "-i", "-C", "-e"]).arg(program).env_remove("DEBUGINFOD_URLS");
    let output = command.stdin(input).stderr(Stdio::null()).output().ok()?;
    let frames = parse(&String::from_utf8_lossy(&output.stdout));
    (frames.len() == addresses.len()).then_some(frames)
}

/// Each address is followed by pairs of lines: a function, and its place.
fn parse(text: &str) -> Vec<Vec<Frame>> {
    let of_address = |lines: &str| {
        let lines: Vec<&str> = lines.lines().skip(1).collect();
        let pairs = lines.as_chunks().0.iter();
        let frame = |[function, place]: &[&str; 2]| {
            let before =
                |text: &'_ str, word| text.split(word).next().unwrap_or_default().to_owned();
            Frame::new(&before(function, "("), &before(place, " (discriminator"))
        };
        pairs.map(frame).collect()
    };
    format!("\n{text}").split("\n0x").skip(1).map(of_address).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_may_have_inlined_frames() {
        let text =
            "0x01\nput\n/s/a.c:3 (discriminator 2)\nmake(char*)\n/s/a.c:9\n0x02\nmain\n??:?\n";
        let shown = |frames: &Vec<Frame>| frames.iter().map(Frame::to_string).collect::<Vec<_>>();
        let all: Vec<_> = parse(text).iter().map(shown).collect();
        assert_eq!(all, [vec!["put at a.c:3", "make at a.c:9"], vec!["main"]]);
    }
}
