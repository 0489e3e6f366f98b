//! The command lines of `forward`, `ssh-config` and `ssh-proxy`.

use std::num::NonZeroU16;
use std::str::FromStr;

use berth_proto::ids::SessionId;
use clap::Args;

/// What the names of sessions begin with, for ssh.
pub(crate) const HOST_PREFIX: &str = "berth-";

/// Makes a port in a session reachable on this machine's loopback, for you alone
#[derive(Args)]
#[command(after_help = "Examples:\n  berth forward 7 8888\n  berth forward 7 9000:6006 --node n2")]
pub(crate) struct Forward {
    pub(crate) id: SessionId,
    /// PORT is on the sandbox's loopback. LOCAL is the same unless given; 0 takes a free one, and prints it
    #[arg(required = true, value_name = "[LOCAL:]PORT")]
    pub(crate) ports: Vec<Ports>,
    /// One of the session's nodes, by name or rank [default: the first]
    #[arg(long)]
    pub(crate) node: Option<String>,
}

/// Prints a Host block with which ssh, scp, sftp and rsync reach session ID as berth-ID
#[derive(Args)]
#[command(after_help = "Example:\n  berth ssh-config >> ~/.ssh/config && ssh berth-7")]
pub(crate) struct SshConfig {}

/// Serves SSH for a session on standard I/O; ssh runs this as its ProxyCommand
#[derive(Args)]
#[command(after_help = "Example:\n  berth ssh-config    # shows how ssh is to run it")]
pub(crate) struct SshProxy {
    /// The session, as 7 or berth-7; a node's name or rank may follow a dot
    #[arg(value_name = "ID[.NODE]")]
    pub(crate) host: Host,
}

#[derive(Clone, Copy)]
pub(crate) struct Ports {
    pub(crate) local: u16,
    pub(crate) remote: NonZeroU16,
}

impl FromStr for Ports {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (local, remote) = text.split_once(':').unwrap_or((text, text));
        let ports = local.parse().and_then(|local| Ok(Self { local, remote: remote.parse()? }));
        ports.map_err(|_| "write it as 8888 or 9000:8888, with ports from 1 to 65535")
    }
}

#[derive(Clone)]
pub(crate) struct Host {
    pub(crate) id: SessionId,
    /// Empty for the first.
    pub(crate) node: String,
}

impl FromStr for Host {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.strip_prefix(HOST_PREFIX).unwrap_or(text);
        let (id, node) = text.split_once('.').unwrap_or((text, ""));
        Ok(Self { id: id.parse()?, node: node.into() })
    }
}
