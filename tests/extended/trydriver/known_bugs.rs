//! The bugs of the test driver, and the search in which trydriver has to find each one.

use serde_json::Value;

use super::bench::{Bench, replay, setting};
use super::report::{description, list, matches, titles};

#[derive(Clone, Debug)]
pub struct KnownBug {
    pub name: String,
    /// A pattern that the title and the conditions of its report have to match.
    title: String,
}

pub fn listed_bugs(bench: &Bench, driver: &str, title_column: usize) -> Vec<KnownBug> {
    let bug = |line: &str| {
        let columns: Vec<_> = line.split('\t').collect();
        KnownBug { name: columns[0].into(), title: columns[title_column].into() }
    };
    bench.sh.ok(&format!("{driver} --list-bugs")).lines().map(bug).collect()
}

pub fn all_bugs(bench: &Bench) -> Vec<KnownBug> {
    listed_bugs(bench, "./sfs", 1)
}

/// Those that show from outside, with the titles that `-t any` gives them.
pub fn visible_bugs(bench: &Bench) -> Vec<KnownBug> {
    listed_bugs(bench, "./sfs", 2).into_iter().filter(|bug| bug.title != "-").collect()
}

pub struct Search<'a> {
    pub bench: &'a Bench,
    /// For the scripts.
    pub driver: &'a str,
    /// For trydriver.
    pub arguments: &'a str,
    /// A report with more commands does not count.
    pub most_commands: usize,
    /// Checks more of the report that shows a bug.
    pub check: fn(&Bench, &str, &Value),
}

impl Search<'_> {
    /// To save time, several bugs are turned on at once.
    pub fn finds_each(&self, bugs: &[KnownBug]) {
        self.finds_in_groups(bugs, setting("AT_ONCE", 11));
    }

    /// The bugs that another one hides are tried again, fewer at a time.
    pub fn finds_in_groups(&self, bugs: &[KnownBug], at_once: usize) {
        assert!(!bugs.is_empty(), "there are no bugs to look for");
        let runs = bugs.len().div_ceil(at_once);
        let mut hidden = Vec::new();
        for run in 0..runs {
            // Neighbours in the list are alike, so they go into different runs.
            let group: Vec<_> = bugs.iter().skip(run).step_by(runs).collect();
            let report = self.try_with(&group);
            for &bug in &group {
                if !self.shows(&report, bug) {
                    assert!(group.len() > 1, "no report shows {bug:?}: {:?}", titles(&report));
                    println!("{}: hidden by another bug", bug.name);
                    hidden.push(bug.clone());
                }
            }
        }
        if !hidden.is_empty() {
            self.finds_in_groups(&hidden, ((at_once + 1) / 3).max(1));
        }
    }

    fn try_with(&self, group: &[&KnownBug]) -> Value {
        let names: Vec<_> = group.iter().map(|bug| bug.name.as_str()).collect();
        let report = self.bench.try_driver(1, &names.join(","), self.arguments);
        let titles = titles(&report);
        assert!(titles.len() <= 2 * group.len(), "too many reports for {names:?}: {titles:?}");
        self.bench.sh.ok("xmllint --noout report/junit.xml");
        report
    }

    /// Whether a report has the bug's title, and a script that shows the bug when only that one is
    /// turned on. The script must then say that it is gone for two sound drivers.
    fn shows(&self, report: &Value, bug: &KnownBug) -> bool {
        for (index, reported) in list(report, "bugs").iter().enumerate() {
            if matches(&description(reported), &bug.title)
                && list(reported, "commands").len() <= self.most_commands
                && self.bench.run(&bug.name, &replay(index, self.driver)) == 1
            {
                // A race is tried many times before it counts as gone, which takes half a minute.
                let script = format!("report/bug-{}.sh", index + 1);
                self.bench.sh.ok(&format!("sed -i -E 's/^tries=[0-9]{{2,}}$/tries=2/' {script}"));
                self.bench.exits(0, "", &replay(index, self.driver));
                self.bench.exits(0, "", &replay(index, "$MOUNT"));
                (self.check)(self.bench, &bug.name, reported);
                println!("{}: {}", bug.name, reported["title"]);
                return true;
            }
        }
        false
    }
}
