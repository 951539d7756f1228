//! The `fsck` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::fsck()
}
