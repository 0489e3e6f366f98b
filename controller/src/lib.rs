//! berth's controller: it schedules, stores, reconciles and relays.

mod agents;
mod authority;
mod certificates;
mod clients;
#[cfg(feature = "simulation")]
#[allow(unreachable_pub, reason = "some types are reached only through fields")]
pub mod cluster;
#[cfg(not(feature = "simulation"))]
#[allow(unreachable_pub, reason = "it is public in the simulation")]
mod cluster;
mod http;
mod lifetime;
mod logs;
mod maintenance;
mod metrics;
mod peers;
mod recording;
mod relay;
mod server;
mod service;
mod slurm;
mod storage;
mod store;
mod templates;
mod tokens;
mod webhooks;

use std::path::PathBuf;

use berth_proto::config::{Config, Source};
use berth_proto::files;

pub use crate::maintenance::Maintenance;

#[derive(clap::Args)]
#[command(after_help = "Example:\n  berth controller --listen 0.0.0.0:7411 --config /etc/berth/controller.toml")]
pub struct Options {
    /// Where agents and clients reach it, over UDP and TCP [default: 127.0.0.1:7411]
    #[arg(long, value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Where it keeps its keys and database [default: /var/lib/berth for root, else BERTH_HOME]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    #[command(flatten)]
    source: Source,
}

fn state_dir(flag: Option<PathBuf>, config: &Config) -> anyhow::Result<PathBuf> {
    match flag.or(config.controller.state_dir.clone()) {
        Some(configured) => Ok(std::path::absolute(configured)?),
        None => files::daemon_home(),
    }
}

/// Runs the controller until it is told to stop.
pub fn run(options: Options) -> anyhow::Result<()> {
    let mut config = options.source.load()?;
    config.controller.listen = options.listen.unwrap_or(config.controller.listen);
    let state_dir = state_dir(options.state_dir, &config)?;
    if lifetime::pass_if_trial() {
        return Ok(());
    }
    berth_proto::log::start();
    files::raise_descriptor_limit();
    let mut was_deposed = false;
    // A leader that is deposed drops its runtime, and so every task and all that it believed, and returns as a follower.
    loop {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let mut lifetime = runtime.block_on(async { lifetime::Lifetime::new() })?;
        let end = runtime.block_on(server::run(config.clone(), &state_dir, was_deposed, lifetime.run()))?;
        drop(runtime);
        match end {
            server::End::Stopped => return lifetime.finish(),
            server::End::Deposed => was_deposed = true,
        }
    }
}
