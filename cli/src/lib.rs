//! The `berth` command: client commands, and the two daemons.

mod arguments;
mod client;
mod commands;
mod credentials;
mod defaults;
mod doctor;
mod local;
mod manual;
mod output;
mod peer;
mod request;
mod viewer;

use std::process::ExitCode;

use anyhow::Result;
use clap::Parser;

use crate::arguments::{Arguments, Command};
use crate::output::say;

/// The exit code for a failure of berth itself, as ssh has it.
const FAILURE: u8 = 255;

pub fn main() -> ExitCode {
    if let Some(code) = berth_agent::run_if_builtin() {
        return code;
    }
    let result = match berth_agent::run_if_mux() {
        Some(result) => result.map(|()| 0),
        None => Arguments::try_parse().map_or_else(arguments::explain, |arguments| run(arguments.command)),
    };
    ExitCode::from(result.unwrap_or_else(|error| {
        say(format_args!("{error:#}"));
        FAILURE
    }))
}

fn run(command: Command) -> Result<u8> {
    match command {
        Command::Controller(options) => berth_controller::run(options).map(|()| 0),
        Command::Agent(options) => berth_agent::run(&options).map(|()| 0),
        Command::Doctor(options) => doctor::run(&options),
        Command::Completions(options) => manual::completions(&options).map(|()| 0),
        Command::Man(options) => manual::man(&options).map(|()| 0),
        Command::Store(task) => task.run().map(output::remark).map(|()| 0),
        Command::Client(command) => {
            let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
            // A task is woken through a queue; the main future would be through a system call, for every keystroke.
            let result = runtime.block_on(runtime.spawn(commands::run(command)));
            runtime.shutdown_background();
            result?
        }
    }
}
