//! The scratch folder of a trial, which is gone afterwards with every process that it started.

use std::path::Path;

use super::guard::Guard;
use super::processes::kill_marked;
use crate::error::{AtHost, Result};

/// Runs `job` on so many threads. It gets a new folder, whose name starts with `program`.
pub fn in_scratch<T: Send>(
    program: &str,
    threads: usize,
    job: impl FnOnce(&Path) -> Result<T> + Send,
) -> Result<T> {
    let (temporary, prefix) = (std::env::temp_dir(), format!("{program}."));
    let scratch = tempfile::Builder::new().prefix(&prefix).tempdir().at_host(&temporary)?;
    let folder = scratch.path().canonicalize().at_host(&temporary)?;
    let _guard = Guard::start(&folder)?;
    let pool = rayon::ThreadPoolBuilder::new().num_threads(threads).build();
    let outcome = pool.map_err(std::io::Error::other)?.install(|| job(&folder));
    kill_marked(&folder, None);
    outcome
}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(2, usize::from)
}
