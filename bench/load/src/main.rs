//! The load that bench/run puts on berth. Each command prints its figures as lines of JSON.

mod agents;
mod bare;
mod controller;
mod creations;
mod line;
mod reports;
mod viewers;

use anyhow::Result;
use clap::Parser;

#[derive(Parser)]
enum Command {
    /// Opens terminals one after another, and views them until stdin ends
    Viewers(viewers::Options),
    /// Joins simulated agents, and runs them until stdin ends
    Agents(agents::Options),
    /// Creates sessions as fast as the controller answers
    Create(creations::Options),
    /// Carries packets between two TUN devices, late and not all of them, until stdin ends
    Line(line::Options),
    /// Runs a program on a terminal that is as many hops away as with berth
    Bare(bare::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    berth_proto::files::raise_descriptor_limit();
    match Command::parse() {
        Command::Viewers(options) => viewers::run(options).await,
        Command::Agents(options) => agents::run(options).await,
        Command::Create(options) => creations::run(options).await,
        Command::Line(options) => line::run(options).await,
        Command::Bare(options) => bare::run(options),
    }
}
