//! The `cpin` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::cpin()
}
