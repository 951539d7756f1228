//! The `cpout` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::cpout()
}
