//! Showing how far a trial has come.

use std::io::IsTerminal;
use std::sync::Mutex;

use crate::cli::Console;
use crate::trial::Progress;
use indicatif::{ProgressBar, ProgressStyle};

/// A bar on a terminal, and elsewhere a line for each phase.
pub struct ProgressLine<'a> {
    bar: ProgressBar,
    log: Option<&'a Console>,
    phase: Mutex<&'static str>,
}

impl<'a> ProgressLine<'a> {
    const STEPS: u64 = 1000;

    pub fn new(console: &'a Console, is_quiet: bool) -> Self {
        let style = ProgressStyle::with_template("{bar:20} {wide_msg}")
            .unwrap_or(ProgressStyle::default_bar());
        let bar = if is_quiet {
            ProgressBar::hidden()
        } else {
            ProgressBar::new(Self::STEPS).with_style(style)
        };
        let log = if is_quiet || std::io::stderr().is_terminal() { None } else { Some(console) };
        Self { bar, log, phase: Mutex::new("") }
    }

    pub fn show(&self, progress: &Progress) {
        self.bar.set_message(progress.to_string());
        self.bar.set_position((progress.fraction() * Self::STEPS as f64) as u64);
        if let (Some(console), Ok(mut phase)) = (self.log, self.phase.lock())
            && std::mem::replace(&mut *phase, progress.phase()) != progress.phase()
        {
            console.say(progress);
        }
    }

    /// Takes the bar off the terminal while something else is printed.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.bar.suspend(print);
    }

    pub fn finish(&self) {
        self.bar.finish_and_clear();
    }
}
