//! What has kept a report from saying more, and the one line that tells the user.

use std::collections::BTreeSet;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Lack {
    DebugInfo,
    /// An optimiser merges lines, and moves them.
    Unoptimised,
    /// A source file is newer than the program.
    Rebuild,
    Tool(&'static str),
    /// The tool is there, and could not trace the driver.
    Tracing(&'static str),
    Foreground,
    /// A script starts the driver as its child.
    Exec,
    Time,
}

/// What a tool has found, or why it has found nothing.
pub type OrLack<T> = Result<T, Lack>;

/// None if nothing is lacking.
pub fn advice(lacks: &BTreeSet<Lack>) -> Option<String> {
    let mut tools = Vec::new();
    let mut steps: Vec<String> = Vec::new();
    for lack in lacks {
        match lack {
            Lack::Tool(tool) => tools.push(*tool),
            Lack::DebugInfo => steps.push("build the driver with -g".into()),
            Lack::Unoptimised => steps.push("build with -O0, as -O2 moves lines".into()),
            Lack::Rebuild => steps.push("build again, as the source has changed".into()),
            Lack::Tracing(tool) => steps.push(format!("run where {tool} can trace a program")),
            Lack::Foreground => steps.push("keep the driver in the foreground, with -f".into()),
            Lack::Exec => steps.push("start the driver with exec in your script".into()),
            Lack::Time => steps.push("give the tools more time, with --timeout 30".into()),
        }
    }
    steps.extend((!tools.is_empty()).then(|| format!("install {}", tools.join(", "))));
    (!steps.is_empty()).then(|| format!("To see more: {}.", steps.join("; ")))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_that_is_lacking_fits_in_one_line() {
        let lacks = [Lack::Tool("strace"), Lack::DebugInfo, Lack::Tool("gdb")].into();
        let expected = "To see more: build the driver with -g; install gdb, strace.";
        assert_eq!((advice(&lacks).unwrap().as_str(), advice(&BTreeSet::new())), (expected, None));
    }
}
