//! The command line.

pub(crate) mod connections;

pub(crate) mod lifecycle;
mod programs;

use std::path::PathBuf;

use anyhow::{Result, bail};

use berth_proto::config::Source;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Walltime};
use clap::error::ErrorKind;
use clap::{Args, Parser, Subcommand};

pub(crate) use self::programs::{Attach, Launch, Session, Viewing};
use crate::output::Output;

/// A terminal inside an allocation on a cluster
#[derive(Parser)]
#[command(
    name = "berth",
    version,
    after_help = "Example:\n  berth session --local    # a shell, on a cluster of this one machine"
)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
    #[command(flatten)]
    Client(ClientCommand),
    /// Runs the controller
    Controller(berth_controller::Options),
    /// Runs a node's agent
    Agent(berth_agent::Options),
    /// Checks what commonly fails, and says how to mend it; exits with 1 if a check fails
    Doctor(crate::doctor::Options),
    /// Prints a shell's completions
    Completions(crate::manual::Completions),
    /// Writes the man pages
    Man(crate::manual::Man),
    /// Copies or backs up the controller's database
    Store(berth_controller::Maintenance),
}

#[derive(Subcommand)]
pub(crate) enum ClientCommand {
    /// Allocates nodes, waits for them, and opens a terminal
    #[command(
        after_help = "Examples:\n  berth session -N2 -t 4h -C gpu_type:GH200 --uenv prgenv-gnu/24.11:v1\n  berth session --slurm-job 4242\n  berth session --detach\n  berth session -- make -j"
    )]
    Session(Box<Session>),
    /// Returns to a kept terminal that has no viewer, or else opens a new one
    #[command(
        after_help = "Examples:\n  berth attach 7\n  berth attach 7 --node n2 -- top\n  berth attach 7 --terminal 1 --read-only"
    )]
    Attach(Attach),
    /// Runs a program on pipes: stdin, stdout, stderr and exit code are as with a local one
    #[command(after_help = "Examples:\n  berth launch 7 -- nvidia-smi\n  berth launch 7 --all --label -- hostname")]
    Launch(Launch),
    Forward(connections::Forward),
    SshConfig(connections::SshConfig),
    SshProxy(connections::SshProxy),
    /// Lists your sessions; an admin sees everybody's
    #[command(alias = "ls", after_help = "Example:\n  berth list --all -o json")]
    List {
        /// Ended sessions too
        #[arg(short, long)]
        all: bool,
        /// Only those in this state
        #[arg(long)]
        state: Option<berth_proto::api::State>,
        /// Only this user's
        #[arg(long, value_name = "USER")]
        owner: Option<String>,
        /// Only those with this reservation id
        #[arg(long, value_name = "ID")]
        reservation_id: Option<String>,
        #[command(flatten)]
        output: Output,
    },
    /// Shows a session, with its terminals and its use of CPU and memory
    #[command(after_help = "Example:\n  berth show 7")]
    Show {
        #[command(flatten)]
        session: Which,
        #[command(flatten)]
        output: Output,
    },
    /// Ends sessions: SIGTERM, the grace period, SIGKILL
    #[command(after_help = "Example:\n  berth cancel 7 8 --wait")]
    Cancel {
        #[arg(required = true, value_name = "ID")]
        ids: Vec<SessionId>,
        /// Return only once they have ended
        #[arg(long)]
        wait: bool,
    },
    /// Adds to a session's walltime
    #[command(after_help = "Example:\n  berth extend 7 30m")]
    Extend {
        id: SessionId,
        duration: Walltime,
    },
    #[command(flatten)]
    Lifecycle(lifecycle::Lifecycle),
    /// Prints the latest output of a session's programs, after its end too
    #[command(after_help = "Example:\n  berth logs 7 -f")]
    Logs {
        #[command(flatten)]
        session: Which,
        /// Go on until the session has ended
        #[arg(short, long)]
        follow: bool,
    },
    /// Lists what happened to your sessions, or to one
    #[command(after_help = "Examples:\n  berth events 7\n  berth events -f -o json")]
    Events {
        id: Option<SessionId>,
        /// Go on as they happen; with an id, until that session has ended
        #[arg(short, long)]
        follow: bool,
        #[command(flatten)]
        output: Output,
    },
    /// Lists the files that a session left in BERTH_OUTPUTS, or fetches them
    #[command(after_help = "Example:\n  berth outputs 7 --get results")]
    Outputs {
        #[command(flatten)]
        session: Which,
        /// Fetch them into this directory, and check their hashes
        #[arg(long, value_name = "DIR")]
        get: Option<PathBuf>,
        #[command(flatten)]
        output: Output,
    },
    /// Verifies a sensitive session's recording, and prints it as asciicast v2
    #[command(after_help = "Example:\n  berth recording 7 > 7.cast && asciinema play 7.cast")]
    Recording {
        id: SessionId,
    },
    /// Prints a link that logs a browser in, once
    #[command(after_help = "Example:\n  berth web | xargs xdg-open")]
    Web,
    /// Lists the nodes, with what is free and what each can enforce
    #[command(after_help = "Example:\n  berth nodes -o wide")]
    Nodes(Output),
    /// Starts a cluster on this machine, in the background; run again, it starts what is missing
    #[command(
        after_help = "Examples:\n  berth up --slurm\n  berth up --nodes 2 --label n1:gpu_type=GH200 --set timeouts.grace=5s"
    )]
    Up(Up),
    /// Ends the sessions of the cluster on this machine, and stops it
    #[command(after_help = "Example:\n  berth down")]
    Down,
    /// Shows the processes of the cluster on this machine
    #[command(after_help = "Example:\n  berth status -o json")]
    Status(Output),
    /// Logs in: on the controller's machine as who you are, elsewhere with a token
    #[command(after_help = "Examples:\n  berth login\n  berth login head:7411 < token")]
    Login(Login),
    /// Manages tokens
    #[command(subcommand, after_help = "Example:\n  berth token create --lifetime 7d")]
    Token(Token),
    /// Manages nodes; for admins
    #[command(subcommand, after_help = "Example:\n  berth node drain n1")]
    Node(Node),
}

#[derive(Args)]
pub(crate) struct Which {
    /// The session; inside one, that one
    #[arg(env = "BERTH_SESSION_ID", hide_env = true)]
    pub(crate) id: SessionId,
}

#[derive(Args, Default)]
pub(crate) struct Up {
    /// How many nodes, named n1, n2, … [default: 1]
    #[arg(short = 'N', long, value_name = "COUNT", value_parser = clap::value_parser!(u32).range(1..=64))]
    pub(crate) nodes: Option<u32>,
    /// On a login node: make each session a Slurm job of yours, and listen where compute nodes can reach it
    #[arg(long)]
    pub(crate) slurm: bool,
    /// A label for --constraint to match
    #[arg(long, value_name = "NODE:KEY=VALUE")]
    pub(crate) label: Vec<String>,
    #[command(flatten)]
    pub(crate) source: Source,
}

#[derive(Args)]
pub(crate) struct Login {
    /// The controller, or several with commas between [default: BERTH_URL, or the one on this machine]
    #[arg(value_name = "HOST:PORT")]
    pub(crate) url: Option<String>,
    /// The token; others can read it in the process list [default: BERTH_TOKEN, or standard input]
    #[arg(long)]
    pub(crate) token: Option<String>,
    /// The socket of a controller on this machine: controller.sock in its state directory
    #[arg(long, value_name = "PATH", conflicts_with_all = ["url", "token"])]
    pub(crate) socket: Option<PathBuf>,
}

#[derive(Subcommand)]
pub(crate) enum Token {
    /// Prints a new token
    #[command(after_help = "Example:\n  berth token create --lifetime 7d")]
    Create {
        /// Whose; only admins make tokens for others [default: yours]
        #[arg(long)]
        user: Option<String>,
        /// How long it works [default: limits.token_lifetime, 30d]
        #[arg(long, alias = "ttl", value_name = "DURATION")]
        lifetime: Option<Span>,
    },
    /// Lists your tokens; an admin sees all
    #[command(after_help = "Example:\n  berth token list")]
    List(Output),
    /// Revokes a token
    #[command(after_help = "Example:\n  berth token revoke 3f9a1c0b77de")]
    Revoke {
        /// As `berth token list` shows it
        id: String,
    },
}

#[derive(Subcommand)]
pub(crate) enum Node {
    /// Prints a token with which agents join
    #[command(after_help = "Example:\n  berth node join-token > token")]
    JoinToken {
        /// The only node that may use it [default: any number of new nodes]
        node: Option<String>,
        /// How long it works
        #[arg(long, alias = "ttl", value_name = "DURATION", default_value = "1d")]
        lifetime: Span,
    },
    /// Gives a node no new sessions
    #[command(after_help = "Example:\n  berth node drain 'n[01-04]'")]
    Drain(Names),
    /// Gives a drained node sessions again
    #[command(after_help = "Example:\n  berth node resume n1")]
    Resume(Names),
    /// Takes a node out of the cluster; its certificate no longer works
    #[command(after_help = "Example:\n  berth node remove n1")]
    Remove {
        #[command(flatten)]
        names: Names,
        /// Do not ask, on a terminal, before sessions on it fail
        #[arg(long)]
        force: bool,
    },
    /// Makes a node's agent run the binary on its disk, keeping every terminal
    #[command(after_help = "Example:\n  berth node upgrade n1")]
    Upgrade(Names),
}

#[derive(Args)]
pub(crate) struct Names {
    /// A node, or a host list such as n[01-04]
    #[arg(value_name = "NODE")]
    pub(crate) list: String,
}

/// Prints help, or turns clap's complaint into one line.
pub(crate) fn explain(error: clap::Error) -> Result<u8> {
    match error.kind() {
        ErrorKind::DisplayHelp | ErrorKind::DisplayVersion | ErrorKind::DisplayHelpOnMissingArgumentOrSubcommand => {
            let _ = error.print();
            Ok(if error.use_stderr() { crate::FAILURE } else { 0 })
        }
        _ => {
            let text = error.to_string();
            let said =
                text.split("\n\n").take_while(|part| !part.starts_with("Usage:") && !part.starts_with("For more"));
            let parts: Vec<_> = said.map(|part| part.split_whitespace().collect::<Vec<_>>().join(" ")).collect();
            let runs_programs = ["session", "attach", "launch", "submit"]
                .iter()
                .any(|name| text.contains(&format!("Usage: berth {name} ")));
            let hint = match error.kind() {
                ErrorKind::ValueValidation => "",
                ErrorKind::UnknownArgument if runs_programs && !text.contains("argument '-") => {
                    "; a program goes after `--`, see --help"
                }
                _ => "; see --help",
            };
            bail!("{}{hint}", parts.join("; ").trim_start_matches("error: "))
        }
    }
}

#[cfg(test)]
mod tests {
    use clap::CommandFactory;

    #[test]
    fn every_command_has_an_example() {
        let mut commands = vec![super::Arguments::command()];
        commands[0].clone().debug_assert();
        while let Some(command) = commands.pop() {
            assert!(command.get_after_help().is_some_and(|help| help.to_string().contains("  berth ")), "{command}");
            commands.extend(command.get_subcommands().cloned());
        }
    }
}
