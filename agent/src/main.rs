//! `berth-agent`: the node daemon alone, for node images.

use clap::Parser;

/// berth's node daemon
#[derive(Parser)]
#[command(name = "berth-agent", version)]
struct Command {
    #[command(flatten)]
    options: berth_agent::Options,
}

fn main() -> std::process::ExitCode {
    if let Some(code) = berth_agent::run_if_builtin() {
        return code;
    }
    match berth_agent::run_if_mux().unwrap_or_else(|| berth_agent::run(&Command::parse().options)) {
        Ok(()) => std::process::ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("[berth] {error:#}");
            255.into()
        }
    }
}
