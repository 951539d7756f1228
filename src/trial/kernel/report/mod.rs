//! A kernel's bug as lines of C, and its script.

mod hints;

use self::hints::hint;
use super::build::built::Kernel;
use super::c_lines;
use crate::text::quote;
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::model::requirements::Requirements;
use crate::trial::shared::previous::{SavedCase, SavedCases};
use crate::trial::shared::report::{MARK, Reporter, Reproduction, Script};
use crate::trial::shared::search::{Confirmed, Isolated};

const USAGE: &str = "# usage: bash SCRIPT [TREE]";

pub struct KernelReporter {
    pub kernel: Kernel,
    pub identity: String,
    pub invocation: Option<serde_json::Value>,
}

impl Reporter for KernelReporter {
    fn reproduction(&self, confirmed: &Confirmed) -> Reproduction {
        let failure = &confirmed.replay;
        let setup: Vec<String> = failure
            .start
            .commands
            .iter()
            .map(|what| format!("// fs.img starts with {what}"))
            .collect();
        let (mut model, mut calls) = (failure.start.model.clone(), Vec::new());
        for one in &failure.executed {
            calls.push(c_lines::line(
                &one.operation,
                self.kernel.circumstances(&one.operation, &model),
            ));
            if !one.was_refused {
                model.apply(&one.operation);
            }
        }
        let last = calls.len() - 1;
        let with_comment = |(at, line): (usize, &String)| match &failure.executed[at] {
            _ if at == last => format!("{line}   // {MARK}"),
            one if one.was_refused && !one.operation.is_killed() => format!("{line}   // fails"),
            _ => line.clone(),
        };
        let lines =
            setup.iter().cloned().chain(calls.iter().enumerate().map(with_comment)).collect();
        Reproduction { setup, calls, lines }
    }

    fn script(&self, confirmed: &Confirmed, saved: &SavedCase) -> Script {
        let case = SavedCase { failures: Vec::new(), ..saved.clone() };
        let cases = SavedCases {
            cases: vec![case],
            invocation: self.invocation.clone(),
            ..SavedCases::default()
        };
        let cases = quote(cases.text(SystemKind::Kernel, &self.identity).trim_end());
        let lines: String = self
            .reproduction(confirmed)
            .lines
            .iter()
            .map(|line| format!("#     {line}\n"))
            .collect();
        let tree = quote(&self.kernel.built.tree.original);
        let (title, exit_codes) = (&saved.title, Script::EXIT_CODES);
        Script {
            own_part: format!(
                "#!/usr/bin/env bash\n# {title}\n#\n{USAGE}\n{exit_codes}\n#\n{lines}\ntree={tree}\ncases={cases}\n"
            ),
            common_part: include_str!("replay.sh"),
        }
    }

    fn hints(&self, isolated: &Isolated, _: &Requirements) -> Vec<String> {
        let symlink = self.kernel.built.names.symlink.as_deref().unwrap_or("symlink");
        vec![hint(isolated, symlink)]
    }
}
