//! Who this node is and whom it trusts, as it learned from its join token.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use berth_proto::config::Config;
use berth_proto::tls::{self, Credential};
use berth_proto::token::{Pin, Token};
use berth_proto::{files, ids};
use serde::{Deserialize, Serialize};

const VERSION: u32 = 1;
const FILE: &str = "identity.json";

#[derive(Serialize, Deserialize)]
pub(crate) struct Identity {
    pub(crate) node: String,
    pub(crate) controller: String,
    pub(crate) pin: Pin,
    pub(crate) grant_key: [u8; 32],
    pub(crate) credential: Credential,
    /// The hash of the join token. Only another token makes the node join again, so that a removed node stays out.
    joined_with: String,
    /// Held until the certificate has come.
    #[serde(skip)]
    pub(crate) join_token: Option<String>,
}

impl Identity {
    pub(crate) fn load(state_dir: &Path, config: &Config, join_token: Option<&str>) -> Result<Self> {
        let stored = Self::read(state_dir)?;
        let token =
            join_token.map(Token::parse).transpose().map_err(|why| anyhow!("the join token is wrong: {why}"))?;
        let has_joined = |identity: &Self| !identity.credential.certificate.is_empty();
        let mut identity = match (stored, token) {
            (Some(stored), token)
                if has_joined(&stored) && token.as_ref().is_none_or(|new| new.hash() == stored.joined_with) =>
            {
                stored
            }
            (stored, Some(token)) => Self::applicant(stored, config, &token)?,
            (_, None) => {
                bail!("this node has not joined a cluster: give it --join with a token from `berth node join-token`")
            }
        };
        if let Some(name) = config.node.name.as_ref().filter(|name| **name != identity.node) {
            bail!("this node joined as {}, not {name}: give it a new join token to join again", identity.node);
        }
        identity.controller = config.agent.controller.clone().unwrap_or(identity.controller);
        Ok(identity)
    }

    fn applicant(stored: Option<Self>, config: &Config, token: &Token) -> Result<Self> {
        let host =
            rustix::system::uname().nodename().to_string_lossy().split('.').next().unwrap_or_default().to_owned();
        let node = config.node.name.clone().or(stored.as_ref().map(|stored| stored.node.clone())).unwrap_or(host);
        ids::check_name("node", ids::host_of(&node)).map_err(|why| anyhow!(why))?;
        let controller = config.agent.controller.clone().or(stored.as_ref().map(|stored| stored.controller.clone()));
        ensure!(token.grant_key.is_some(), "that is a user's token: a node needs one from `berth node join-token`");
        Ok(Self {
            node,
            controller: controller.context("say where the controller is, with --controller HOST:PORT")?,
            pin: token.pin,
            grant_key: token.grant_key.unwrap_or_default(),
            credential: Credential {
                certificate: Vec::new(),
                key: stored.map_or_else(tls::generate_key, |stored| Ok(stored.credential.key))?,
            },
            joined_with: token.hash(),
            join_token: Some(token.reveal()),
        })
    }

    /// Takes a certificate from the mux, if it is for this node and its key.
    pub(crate) fn accept(&mut self, certificate: Vec<u8>) -> Result<()> {
        let certified = tls::key_of_node(&certificate.as_slice().into(), &self.node);
        ensure!(certified == Some(tls::public_key(&self.credential.key)?), "it is not for this node");
        (self.credential.certificate, self.join_token) = (certificate, None);
        Ok(())
    }

    pub(crate) fn read(state_dir: &Path) -> Result<Option<Self>> {
        files::load(&state_dir.join(FILE), VERSION)
    }

    pub(crate) fn save(&self, state_dir: &Path) -> Result<()> {
        files::save(&state_dir.join(FILE), VERSION, self)
    }

    pub(crate) fn exists(state_dir: &Path) -> bool {
        state_dir.join(FILE).exists()
    }
}
