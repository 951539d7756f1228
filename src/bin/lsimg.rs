//! The `lsimg` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::lsimg()
}
