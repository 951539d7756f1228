//! The `mount` program.

fn main() -> std::process::ExitCode {
    chalkfs::cli::mount()
}
