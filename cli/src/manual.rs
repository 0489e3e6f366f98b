//! Man pages and shell completions, made from the definition of the command line.

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::CommandFactory;
use clap_complete::Shell;

use crate::arguments::Arguments;
use crate::output::write_out;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  berth completions bash > ~/.local/share/bash-completion/completions/berth")]
pub(crate) struct Completions {
    /// The shell
    shell: Shell,
    #[command(flatten)]
    binary: Binary,
}

#[derive(clap::Args)]
#[command(after_help = "Example:\n  berth man ~/.local/share/man/man1")]
pub(crate) struct Man {
    /// Where they go
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    binary: Binary,
}

#[derive(clap::Args)]
struct Binary {
    /// For berth-agent
    #[arg(long)]
    agent: bool,
}

impl Binary {
    fn command(&self) -> clap::Command {
        let berth = Arguments::command();
        match berth.find_subcommand("agent").filter(|_| self.agent) {
            Some(agent) => agent.clone().name("berth-agent").version(env!("CARGO_PKG_VERSION")),
            None => berth,
        }
    }
}

pub(crate) fn completions(Completions { shell, binary }: &Completions) -> Result<()> {
    let (mut command, mut script) = (binary.command(), Vec::new());
    let name = command.get_name().to_owned();
    clap_complete::generate(*shell, &mut command, name, &mut script);
    write_out(&script).map(drop)
}

pub(crate) fn man(Man { directory, binary }: &Man) -> Result<()> {
    let written =
        std::fs::create_dir_all(directory).and_then(|()| clap_mangen::generate_to(binary.command(), directory));
    written.with_context(|| format!("cannot write to {}; name a directory of your own", directory.display()))
}
