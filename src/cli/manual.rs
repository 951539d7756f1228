//! What a program's `--help` and man page say beside its options, and the files that are generated for an install.

use std::io::{self, Write};

use clap::{Arg, Command};
use clap_mangen::Man;
use clap_mangen::roff::{Inline, Roff, bold, italic, roman};

use crate::format::Format;

pub struct Manual {
    /// Each paragraph is one line. A line that starts with a space is shown as it is.
    pub description: &'static str,
    pub exit_codes: &'static [(&'static str, &'static str)],
    pub examples: &'static [&'static str],
}

impl Manual {
    pub const USUAL_EXIT_CODES: &[(&str, &str)] =
        &[("0", "success"), ("1", "failure"), ("2", "wrong usage")];

    pub(super) fn after_help(&self) -> String {
        let width = self.exit_codes.iter().map(|(code, _)| code.len()).max().unwrap_or(0);
        let row = |(code, meaning): &(&str, &str)| format!("\n  {code:width$}  {meaning}");
        let codes: String = self.exit_codes.iter().map(row).collect();
        let examples = self.examples.join("\n  ");
        format!("{}\n\nExit codes:{codes}\n\nExamples:\n  {examples}", self.description)
    }

    fn write_man_page(&self, mut command: Command, out: &mut dyn Write) -> io::Result<()> {
        command.build();
        let called = command.get_bin_name().unwrap_or(command.get_name()).to_owned();
        let man = Man::new(command.clone().display_name(called.replace(' ', "-")))
            .title(called.replace(' ', "-").to_uppercase())
            .source(format!("chalkfs {}", env!("CARGO_PKG_VERSION")));
        let mut head = Vec::new();
        man.render_title(&mut head)?;
        man.render_name_section(&mut head)?;
        out.write_all(&head)?;

        let mut page = Roff::new();
        page.control("SH", ["SYNOPSIS"]).control("nh", []).control("na", []);
        page.text(synopsis(&called, &command)).control("ad", []).control("SH", ["DESCRIPTION"]);
        for line in self.description.lines().filter(|line| !line.is_empty()) {
            if line.starts_with(' ') {
                page.control("nf", []).text([roman(line)]).control("fi", []);
            } else {
                page.control("PP", []).text([roman(line)]);
            }
        }
        if command.has_subcommands() {
            page.control("SH", ["COMMANDS"]);
        }
        for own in command.get_subcommands() {
            let about = own.get_about().map(ToString::to_string).unwrap_or_default();
            page.control("TP", []).text([bold(own.get_name())]).text([roman(about)]);
        }
        page.to_writer(out)?;
        man.render_options_section(out)?;

        let mut page = Roff::new();
        page.control("SH", ["EXIT STATUS"]);
        for (code, meaning) in self.exit_codes {
            page.control("TP", []).text([bold(*code)]).text([roman(*meaning)]);
        }
        page.control("SH", ["EXAMPLES"]);
        for example in self.examples {
            page.control("HP", ["4"]).control("na", []).text([roman(*example)]);
        }
        let others: Vec<String> = match command.get_subcommands().map(Command::get_name) {
            names if command.has_subcommands() => names
                .filter(|name| *name != "help")
                .map(|name| format!("chalkfs-{name}(1)"))
                .collect(),
            _ => vec!["chalkfs(1)".into()],
        };
        page.control("SH", ["SEE ALSO"]).text([roman(others.join(", "))]).control("PP", []);
        page.text([roman("The manual starts at share/doc/chalkfs/README.md.")]).to_writer(out)
    }

    /// Prints the man page, a shell's completions or the formats' names. False if `what` is none of those.
    pub(super) fn generate(&self, mut command: Command, what: &str) -> io::Result<bool> {
        let name = command.get_name().to_owned();
        // clap_complete panics if it cannot write.
        let mut text = Vec::new();
        match what.parse::<clap_complete::Shell>() {
            Ok(shell) => clap_complete::generate(shell, &mut command, name, &mut text),
            Err(_) if what == "formats" => {
                Format::all().try_for_each(|format| writeln!(text, "{format}"))?
            }
            Err(_) if what == "man" => self.write_man_page(command, &mut text)?,
            Err(_) => return Ok(false),
        }
        io::stdout().write_all(&text).map(|()| true)
    }
}

fn value_name(argument: &Arg) -> String {
    let named = argument.get_value_names().and_then(|names| names.first());
    named.map_or(argument.get_id().as_str().to_uppercase(), ToString::to_string)
}

/// Every option with its value, and then the operands as the program's own usage line has them.
fn synopsis(called: &str, command: &Command) -> Vec<Inline> {
    let mut words = vec![bold(called)];
    for option in command.get_arguments().filter(|one| !one.is_positional() && !one.is_hide_set()) {
        let long = option.get_long().map(|long| format!("--{long}"));
        let flag = option.get_short().map(|short| format!("-{short}")).or(long);
        words.extend([roman(" ["), bold(flag.unwrap_or_default())]);
        if let Some(range) = option.get_num_args().filter(|range| range.takes_values()) {
            let (before, after) = match (range.min_values(), option.is_require_equals_set()) {
                (0, true) => ("[=", "]"),
                (0, false) => (" [", "]"),
                _ => (" ", ""),
            };
            words.extend([roman(before), italic(value_name(option)), roman(after)]);
        }
        words.push(roman("]"));
    }
    let usage = command.clone().render_usage().to_string();
    let operands = usage.split_once(called).map_or("", |(_, rest)| rest);
    words.push(italic(operands.replace(" [OPTIONS]", "").replace(['<', '>'], "")));
    words
}
