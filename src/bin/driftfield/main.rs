//! The `driftfield` command.

mod command;

/// The engines work in large arrays, and this allocator spares them most page
/// faults.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> std::process::ExitCode {
    command::run(std::env::args_os()).into()
}
