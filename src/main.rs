//! The `peroxd` command.

fn main() -> std::process::ExitCode {
    peroxd::main()
}
