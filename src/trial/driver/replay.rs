//! Starting a driver as the last run did, to replay that run's bugs.

use std::path::Path;
use std::time::Instant;

use super::invocation::Invocation;
use super::probe;
use super::select::select;
use super::settings::Settings;
use crate::error::Result;
use crate::text::{escape, escape_name};
use crate::trial::shared::kind::SystemKind;
use crate::trial::shared::replay::{self, Replay};

pub fn run(given: &Settings, folder: &Path, scratch: &Path) -> Result<Replay> {
    let start = Instant::now();
    let (identity, mut saved) = replay::load(folder, SystemKind::Driver)?;
    let (format, command) = identity.split_once('\t').unwrap_or_default();
    let invocation = saved.invocation.take().and_then(|own| serde_json::from_value(own).ok());
    let invocation = invocation.unwrap_or_else(|| Invocation::with_format(format));
    let mut harness = select(&invocation.complete(given)?, scratch)?.harness;
    probe::calls::find_absent(&mut harness)?;
    let program = escape_name(&harness.system.command.program);
    let is_same_driver = format!("{command} ").starts_with(&format!("{program} "));
    let origin =
        (!is_same_driver).then(|| format!("another program: {}", escape(command.as_bytes())));
    replay::run(&harness.with_unassigned_calls().general(), saved, origin, start)
}
