//! A user's own defaults, from `berth/config.toml` in the XDG config directory.

use anyhow::{Result, anyhow};
use berth_proto::document::{self, Document};
use berth_proto::files;
use berth_proto::units::Walltime;
use serde::{Deserialize, Serialize};

#[derive(Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Defaults {
    pub(crate) keep: bool,
    pub(crate) log: bool,
    pub(crate) escape: Option<String>,
    pub(crate) walltime: Option<Walltime>,
    pub(crate) vcluster: Option<String>,
    pub(crate) tenant: Option<String>,
}

impl Default for Defaults {
    fn default() -> Self {
        Self { keep: false, log: true, escape: None, walltime: None, vcluster: None, tenant: None }
    }
}

impl Document for Defaults {}

impl Defaults {
    pub(crate) fn load() -> Result<Self> {
        let path = files::xdg("XDG_CONFIG_HOME", ".config").ok().map(|directory| directory.join("config.toml"));
        let Some(path) = path.filter(|path| path.exists()) else { return Ok(Self::default()) };
        let text = document::read_text(&path).map_err(|why| anyhow!(why))?;
        document::parse_toml(&text).and_then(Self::from_document).map_err(|why| anyhow!("{}: {why}", path.display()))
    }
}
