//! Shortening the long names that cases make, each of which is mostly one letter over and over.

/// A shorter run of one letter is left as it is.
const SHORTEST_RUN: usize = 20;

struct LongName<'a> {
    text: &'a str,
    letter: char,
    /// Where its run of that letter starts and ends.
    run: (usize, usize),
}

fn long_name(text: &str) -> Option<LongName<'_>> {
    let runs = text.as_bytes().chunk_by(|one, other| one == other);
    let mut runs = runs.scan(0, |end, run| {
        *end += run.len();
        Some((run[0], (*end - run.len(), *end)))
    });
    // A row of hex digits is no name.
    let (letter, run) = runs.find(|(byte, (start, end))| {
        byte.is_ascii_alphabetic() && !byte.is_ascii_hexdigit() && end - start >= SHORTEST_RUN
    })?;
    Some(LongName { text, letter: letter.into(), run })
}

/// `replace` is also told whether the name stands within single quotes.
fn replaced(line: &str, mut replace: impl FnMut(LongName, bool) -> Option<String>) -> String {
    let is_of_name = |c: char| c.is_ascii_alphanumeric() || "._-".contains(c);
    let (mut out, mut is_quoted) = (String::new(), false);
    for piece in line.split_inclusive(|c: char| !is_of_name(c)) {
        let word = piece.trim_end_matches(|c: char| !is_of_name(c));
        out += &long_name(word).and_then(|name| replace(name, is_quoted)).unwrap_or(word.into());
        out += &piece[word.len()..];
        is_quoted ^= piece.ends_with('\'');
    }
    out
}

/// For a line that is only read: `nnnn...n.txt[58 bytes]`.
pub fn shortened(line: &str) -> String {
    replaced(line, |LongName { text, run: (start, end), .. }, _| {
        Some(format!("{}...{}[{} bytes]", &text[..start + 4], &text[end - 1..], text.len()))
    })
}

/// For commands: each long name becomes a variable. Returns the lines that set those, and the commands.
pub fn with_variables(commands: &[String]) -> (Vec<String>, Vec<String>) {
    let (mut names, mut settings) = (Vec::<String>::new(), Vec::new());
    let mut variable = |name: LongName, is_quoted: bool| {
        let LongName { text, letter, run: (start, end) } = name;
        (!is_quoted).then_some(())?;
        let at = names.iter().position(|own| own == text).unwrap_or(names.len());
        let variable = format!("long{}", at + 1);
        if at == names.len() {
            names.push(text.into());
            let run = format!("$(printf '{letter}%.0s' {{1..{}}})", end - start);
            let (before, after, len) = (&text[..start], &text[end..], text.len());
            settings.push(format!("{variable}={before}{run}{after}   # a name of {len} bytes"));
        }
        Some(format!("${variable}"))
    };
    let commands = commands.iter().map(|line| replaced(line, &mut variable)).collect();
    (settings, commands)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bash_makes_the_same_names_from_the_variables() {
        let [one, other] = ["n".repeat(58), "p".repeat(30)];
        let lines = [format!("echo mnt/{one}/a{other}1.txt"), format!("echo '{one} é' {one}")];
        let (settings, commands) = with_variables(&lines);
        assert_eq!((settings.len(), &commands[0][..]), (2, "echo mnt/$long1/$long2"));
        let bash = |lines: &[String]| {
            std::process::Command::new("bash")
                .arg("-c")
                .arg(lines.join("\n"))
                .output()
                .unwrap()
                .stdout
        };
        assert_eq!(bash(&[settings, commands].concat()), bash(&lines));
    }

    #[test]
    fn a_shortened_name_has_its_length() {
        let line = format!("mkdir(\"/{}.txt\"): {}", "n".repeat(54), "f".repeat(32));
        assert_eq!(
            shortened(&line),
            format!("mkdir(\"/nnnn...n.txt[58 bytes]\"): {}", "f".repeat(32))
        );
    }
}
