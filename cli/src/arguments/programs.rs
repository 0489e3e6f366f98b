//! The flags of the commands that run something in a session.

use std::ffi::OsString;
use std::path::PathBuf;

use berth_proto::api::{Checkpoint, Network};
use berth_proto::units::{ByteSize, Time, Walltime};
use clap::Args;

use super::Which;
use crate::viewer::EscapeKey;

#[derive(Args)]
pub(crate) struct Viewing {
    /// Keep the terminal when its viewer goes away, rather than hang up
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    pub(crate) keep: Option<bool>,
    /// The key that starts an escape after a newline, or none [default: ~]
    #[arg(long, value_name = "KEY")]
    pub(crate) escape: Option<EscapeKey>,
}

#[derive(Args)]
pub(crate) struct Session {
    /// How many nodes [default: 1]
    #[arg(short = 'N', long, value_name = "COUNT")]
    pub(crate) nodes: Option<u32>,
    /// 4h, 90s, 1-12:00:00, a number of minutes, or unbounded [default: the vcluster's]
    #[arg(short = 't', long, alias = "time", allow_hyphen_values = true, value_name = "DURATION")]
    pub(crate) walltime: Option<Walltime>,
    /// A label that each node must have; a bare word matches any key or value
    #[arg(short = 'C', long, value_name = "KEY:VALUE")]
    pub(crate) constraint: Vec<String>,
    /// The queue: a vcluster, or a partition of Slurm's [default: interactive]
    #[arg(short = 'p', long, alias = "partition", value_name = "NAME")]
    pub(crate) vcluster: Option<String>,
    /// Whom the session counts for
    #[arg(short = 'A', long, alias = "account", value_name = "NAME")]
    pub(crate) tenant: Option<String>,
    /// A name to know it by
    #[arg(short = 'J', long, alias = "job-name")]
    pub(crate) name: Option<String>,
    /// CPUs on each node, reserved and enforced
    #[arg(short = 'c', long, alias = "cpus-per-task", value_name = "COUNT")]
    pub(crate) cpus: Option<u32>,
    /// Memory on each node, reserved and enforced, such as 4G
    #[arg(long, value_name = "SIZE")]
    pub(crate) mem: Option<ByteSize>,
    /// GPUs in all, spread evenly over the nodes
    #[arg(short = 'G', long, value_name = "[TYPE:]COUNT")]
    pub(crate) gpus: Option<String>,
    /// GPUs on each node
    #[arg(long, value_name = "[TYPE:]COUNT", conflicts_with = "gpus")]
    pub(crate) gpus_per_node: Option<String>,
    /// Share the nodes with no other session
    #[arg(long)]
    pub(crate) exclusive: bool,
    /// Software images to mount: labels or files, each with an optional :/mount
    #[arg(long, value_name = "UENV,...")]
    pub(crate) uenv: Option<String>,
    /// Views of those images to load
    #[arg(long, value_name = "VIEW,...")]
    pub(crate) view: Option<String>,
    /// host, or private: a network that only this session's nodes share [default: host]
    #[arg(long, value_name = "KIND")]
    pub(crate) network: Option<Network>,
    /// From 0 to 10; a higher class may take the nodes of a lower one [default: 0]
    #[arg(long, value_parser = clap::value_parser!(u8).range(..=10))]
    pub(crate) class: Option<u8>,
    /// none, or signal: when preempted, the programs that handle SIGUSR1 get it, and time to end [default: none]
    #[arg(long, value_name = "HOW")]
    pub(crate) checkpoint: Option<Checkpoint>,
    /// Start from this template; see `berth template list`
    #[arg(long, value_name = "NAME")]
    pub(crate) template: Option<String>,
    /// Sets one of the template's variables
    #[arg(long, value_name = "NAME=VALUE")]
    pub(crate) var: Vec<String>,
    /// Reserve from this time: 2030-01-31T09:00, 14:30, +2h or now
    #[arg(long, alias = "begin", value_name = "TIME", value_parser = crate::request::parse_time)]
    pub(crate) start: Option<Time>,
    /// Reserve until this time [default: the start plus the walltime]
    #[arg(long, value_name = "TIME", value_parser = crate::request::parse_time)]
    pub(crate) end: Option<Time>,
    /// A label to find the session by
    #[arg(long, value_name = "ID")]
    pub(crate) reservation_id: Option<String>,
    /// Open the session inside a Slurm job that you already have, and leave that running afterwards
    #[arg(long, alias = "jobid", value_name = "JOBID", value_parser = clap::value_parser!(u64).range(1..=u64::from(u32::MAX)))]
    pub(crate) slurm_job: Option<u64>,
    /// Slurm's quality of service
    #[arg(short, long, value_name = "NAME")]
    pub(crate) qos: Option<String>,
    /// A reservation in Slurm
    #[arg(long, value_name = "NAME")]
    pub(crate) reservation: Option<String>,
    /// Record all input and output, on exclusive nodes, for one viewer at a time
    #[arg(long)]
    pub(crate) sensitive: bool,
    /// Keep no output for `berth logs`
    #[arg(long)]
    pub(crate) no_log: bool,
    /// Open IPython, with `fs` and `base` for the session's outputs
    #[arg(long, conflicts_with = "argv")]
    pub(crate) ipython: bool,
    /// Which variables come along: ALL, NONE, NAME or NAME=VALUE [default: ALL]
    #[arg(long, value_name = "WHICH,...")]
    pub(crate) export: Vec<String>,
    /// Where programs start [default: here]
    #[arg(short = 'D', long, value_name = "DIR")]
    pub(crate) chdir: Option<PathBuf>,
    /// The request as YAML or JSON; flags override it
    #[arg(short, long, value_name = "FILE")]
    pub(crate) file: Option<PathBuf>,
    /// Print the id once the session is ready; it lives until its deadline or `berth cancel`
    #[arg(short, long)]
    pub(crate) detach: bool,
    /// With --detach, print the id at once
    #[arg(long, conflicts_with_all = ["argv", "ipython"])]
    pub(crate) no_wait: bool,
    /// Use the cluster on this machine, and start it if need be
    #[arg(long)]
    pub(crate) local: bool,
    #[command(flatten)]
    pub(crate) viewing: Viewing,
    /// The program and its arguments, never passed through a shell [default: your shell]
    #[arg(last = true, value_name = "CMD")]
    pub(crate) argv: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct Attach {
    #[command(flatten)]
    pub(crate) session: Which,
    /// One of the session's nodes, by name or rank [default: the first]
    #[arg(long)]
    pub(crate) node: Option<String>,
    /// One string for your shell to run
    #[arg(long, value_name = "STR", conflicts_with = "argv")]
    pub(crate) command: Option<String>,
    /// Open a new terminal even if a kept one waits
    #[arg(long)]
    pub(crate) new: bool,
    /// Join this terminal, as `berth show` numbers them
    #[arg(long, value_name = "T", value_parser = clap::value_parser!(u64).range(1..), conflicts_with_all = ["new", "command", "argv"])]
    pub(crate) terminal: Option<u64>,
    /// Only watch; Ctrl-C leaves
    #[arg(long, conflicts_with_all = ["new", "command", "argv"])]
    pub(crate) read_only: bool,
    #[command(flatten)]
    pub(crate) viewing: Viewing,
    /// The program and its arguments, never passed through a shell [default: your shell]
    #[arg(last = true, value_name = "CMD")]
    pub(crate) argv: Vec<OsString>,
}

#[derive(Args)]
pub(crate) struct Launch {
    #[command(flatten)]
    pub(crate) session: Which,
    /// One of the session's nodes, by name or rank [default: the first]
    #[arg(long)]
    pub(crate) node: Option<String>,
    /// Run it on every node; each gets all of stdin, and the highest exit code is returned
    #[arg(long, conflicts_with = "node")]
    pub(crate) all: bool,
    /// Start each line of output with its node's rank
    #[arg(short, long)]
    pub(crate) label: bool,
    /// Variables to set on top of the session's: ALL, NAME or NAME=VALUE [default: NONE; inside the session, ALL]
    #[arg(long, value_name = "WHICH,...")]
    pub(crate) export: Vec<String>,
    /// Where it starts [default: the session's directory; inside the session, here]
    #[arg(short = 'D', long, value_name = "DIR")]
    pub(crate) chdir: Option<PathBuf>,
    /// The program and its arguments, never passed through a shell
    #[arg(last = true, required = true, value_name = "CMD")]
    pub(crate) argv: Vec<OsString>,
}
