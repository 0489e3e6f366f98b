//! Which cluster a command talks to, and as whom.

use std::net::{Ipv4Addr, SocketAddr};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use berth_proto::api::{self, Call};
use berth_proto::files;
use serde::{Deserialize, Serialize};

use crate::client::Client;

const VERSION: u32 = 1;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Credentials {
    pub(crate) url: String,
    pub(crate) token: String,
    /// Where they came from, if the controller is on this machine, and so where new ones can be had.
    pub(crate) socket: Option<PathBuf>,
}

pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

fn path() -> Result<PathBuf> {
    Ok(files::home()?.join("credentials.json"))
}

/// The socket of a controller on this machine: the user's own, or else the system's.
pub(crate) fn find_socket() -> Option<PathBuf> {
    let homes = files::home().into_iter().chain([files::SYSTEM_HOME.into()]);
    homes.map(|home| home.join(files::LOGIN_SOCKET)).find(|socket| socket.exists())
}

impl Credentials {
    pub(crate) fn load() -> Result<Option<Self>> {
        files::load(&path()?, VERSION)
    }

    pub(crate) fn save(&self) -> Result<()> {
        files::make_dir(&files::home()?)?;
        files::save(&path()?, VERSION, self)
    }

    /// Asks a controller on this machine, which knows the caller from the kernel.
    pub(crate) async fn obtain(socket: &Path) -> Result<Self> {
        let socket = std::path::absolute(socket)?;
        let client = Client::at_socket(socket.clone());
        let identity: api::Identity = client.call(&Call::Whoami).await?;
        let made: api::Token = client.call(&Call::CreateToken { user: None, lifetime: None }).await?;
        let mut address: SocketAddr = identity.address.parse()?;
        if address.ip().is_unspecified() {
            address.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(Self {
            url: if identity.addresses.is_empty() { address.to_string() } else { identity.addresses.join(",") },
            token: made.token.context("the controller gave no token")?,
            socket: Some(socket),
        })
    }

    pub(crate) async fn renew(socket: &Path) -> Result<Self> {
        let credentials = Self::obtain(socket).await?;
        credentials.save().map(|()| credentials)
    }
}

/// In order of rank: BERTH_URL and BERTH_TOKEN, the session that the command runs in, the last login, and a controller
/// on this machine.
pub(crate) async fn client() -> Result<Client> {
    let (url, token) = (variable("BERTH_URL"), variable("BERTH_TOKEN"));
    if let Some(socket) = variable("BERTH_SOCKET").filter(|_| token.is_none()) {
        return Ok(Client::at_socket(socket.into()));
    }
    if let (Some(url), Some(token)) = (url.clone(), token.clone()) {
        return Client::new(Credentials { url, token, socket: None });
    }
    let stored = match (Credentials::load()?, find_socket()) {
        (Some(stored), _) => stored,
        (None, Some(socket)) => Credentials::renew(&socket).await?,
        (None, None) if url.is_some() => {
            bail!("BERTH_URL is set but there is no token: set BERTH_TOKEN, or run `berth login`")
        }
        (None, None) => {
            bail!("no cluster is known: `berth login HOST:PORT` names one, and `berth up` starts one on this machine")
        }
    };
    let socket = stored.socket.filter(|_| url.is_none() && token.is_none());
    Client::new(Credentials { url: url.unwrap_or(stored.url), token: token.unwrap_or(stored.token), socket })
}
