//! berth's node daemon: a keeper that has the privileges and no network, and a mux that has the network and no
//! privileges. Each is one thread.

mod identity;
mod inventory;
mod keeper;
mod link;
mod mux;
mod pairs;
pub mod probe;
#[cfg(feature = "simulation")]
pub mod registry;
#[cfg(not(feature = "simulation"))]
#[allow(unreachable_pub, reason = "it is public in the simulation")]
mod registry;
mod ring;
mod sandbox;
mod sys;
mod tally;

use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use berth_proto::config::{Config, Source};
use berth_proto::{document, files};

pub use crate::sandbox::builtin::run_if_builtin;
pub use crate::sys::process::as_daemon;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  berth agent --controller head:7411 --join-file token --label gpu_type=GH200")]
pub struct Options {
    /// The controller's address, or several with commas between; remembered after the first start
    #[arg(long, value_name = "HOST:PORT")]
    controller: Option<String>,
    /// A token from `berth node join-token`, for the first start. Others can read it in the process list
    #[arg(long, alias = "token", value_name = "TOKEN", env = "BERTH_JOIN_TOKEN", hide_env_values = true)]
    join: Option<String>,
    /// A file that holds the join token
    #[arg(long, value_name = "FILE", conflicts_with = "join")]
    join_file: Option<PathBuf>,
    /// This node's name [default: the host's]
    #[arg(long)]
    name: Option<String>,
    /// A label for --constraint to match
    #[arg(long, value_name = "KEY=VALUE")]
    label: Vec<String>,
    /// Where the node keeps its key [default: /var/lib/berth/agent for root, else in BERTH_HOME]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
}

impl Options {
    fn config(&self) -> Result<Config> {
        let mut config = self.source.load()?;
        config.agent.controller = self.controller.clone().or(config.agent.controller);
        config.agent.state_dir = self.state_dir.clone().or(config.agent.state_dir);
        config.node.name = self.name.clone().or(config.node.name);
        for label in &self.label {
            let (key, value) =
                label.split_once('=').ok_or_else(|| anyhow!("--label {label}: write it as KEY=VALUE"))?;
            config.node.labels.insert(key.into(), value.into());
        }
        Ok(config)
    }
}

/// Runs the keeper until it is told to stop.
pub fn run(options: &Options) -> Result<()> {
    let config = options.config()?;
    let state_dir = match &config.agent.state_dir {
        Some(configured) => std::path::absolute(configured)?,
        None => files::daemon_home()?.join("agent"),
    };
    let join_token = match &options.join_file {
        // A token may be deleted once it has served.
        Some(file) if file.exists() || !identity::Identity::exists(&state_dir) => {
            Some(document::read_text(file).map_err(|why| anyhow!(why))?)
        }
        _ => options.join.clone(),
    };
    keeper::run(config, state_dir, join_token.as_deref())
}

/// Runs the mux, if that is what the keeper started this process as. Every binary that holds the agent calls this first.
pub fn run_if_mux() -> Option<Result<()>> {
    std::env::var(mux::ORDERS).ok().map(|orders| mux::run(&orders))
}

/// The pid of the mux of the agent with this state directory.
pub fn mux_pid(state_dir: &Path) -> Option<u32> {
    std::fs::read_to_string(state_dir.join(keeper::MUX_PID_FILE)).ok()?.trim().parse().ok()
}
