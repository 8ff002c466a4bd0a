fn main() -> std::process::ExitCode {
    fsxform_restore::cli::run()
}
