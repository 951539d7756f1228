//! The `rmimg` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::rmimg()
}
