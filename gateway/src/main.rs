//! The `housegate` binary.

fn main() -> std::process::ExitCode {
    housegate::cli::main()
}
