//! The `mkfs` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::mkfs()
}
