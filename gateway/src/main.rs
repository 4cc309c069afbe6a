fn main() -> std::process::ExitCode {
    tapewell::cli::main()
}
