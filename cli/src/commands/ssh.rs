//! `ssh-config` and `ssh-proxy`, through which the stock ssh tools reach a session.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result};
use berth_proto::files;

use crate::arguments::connections::{HOST_PREFIX, SshProxy};
use crate::client::Client;
use crate::credentials::variable;
use crate::output::print;
use crate::viewer::{self, Signals};

/// A path as one word of a ProxyCommand, which ssh expands and a shell then reads.
fn quoted(path: &Path) -> Result<String> {
    let text = path.to_str().filter(|text| !text.contains(char::is_control));
    let text = text.with_context(|| format!("ssh cannot be given the path {path:?}: choose a plainer one"))?;
    let is_plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-+".contains(c));
    Ok(if is_plain { text.into() } else { format!("'{}'", text.replace('\'', r"'\''").replace('%', "%%")) })
}

/// The path on PATH if there is one, since a link there outlasts an upgrade.
fn own_path() -> Result<PathBuf> {
    let own = std::env::current_exe().context("cannot find berth's own binary")?;
    let path = variable("PATH").unwrap_or_default();
    let mut found = std::env::split_paths(&path).map(|folder| folder.join("berth"));
    Ok(found.find(|link| link.is_absolute() && link.canonicalize().is_ok_and(|target| target == own)).unwrap_or(own))
}

/// An editor starts ssh without the shell's PATH and BERTH_HOME, so both are spelled out.
pub(super) fn config() -> Result<()> {
    let home = match variable("BERTH_HOME") {
        Some(_) => format!("env BERTH_HOME={} ", quoted(&files::home()?)?),
        None => String::new(),
    };
    print(format_args!(
        "Host {HOST_PREFIX}*
  ProxyCommand {home}{} ssh-proxy %h
  # berth has checked both ends, and the host key is new each time.
  StrictHostKeyChecking no
  UserKnownHostsFile /dev/null
  LogLevel ERROR
  # berth watches the link, and resumes after an outage that ssh would give up on.
  ServerAliveInterval 0",
        quoted(&own_path()?)?
    ))
}

pub(super) async fn proxy(client: &Arc<Client>, SshProxy { host }: SshProxy) -> Result<u8> {
    viewer::serve_ssh(client, host.id, host.node, Signals::catch()?).await
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_path_is_quoted_for_ssh_and_for_the_shell() {
        let quoted = |path: &str| super::quoted(path.as_ref()).ok();
        assert_eq!(quoted("/usr/bin/berth").as_deref(), Some("/usr/bin/berth"));
        assert_eq!(quoted("/it's 100%").as_deref(), Some(r"'/it'\''s 100%%'"));
        assert_eq!(quoted("/two\nlines"), None);
    }
}
