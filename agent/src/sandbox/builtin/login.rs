//! What SSH calls a session: a shell, a command or SFTP, started as sshd starts it.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result};
use berth_proto::wire::Login;
use berth_proto::wire::login::Kind;

/// Where Debian, Red Hat, SUSE, Arch and a build from source put it.
const SFTP_SERVERS: [&str; 5] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/libexec/ssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/local/libexec/sftp-server",
];

/// Returns only if the program cannot be run.
pub(super) fn execute(login: &Login, variables: &BTreeMap<String, String>) -> Result<u8> {
    let variable = |name| variables.get(name).map_or("", String::as_str);
    // Not a login shell: /etc/profile would undo the caller's PATH and the uenv's view.
    let mut command = Command::new(variable("SHELL"));
    match &login.kind {
        None => {}
        Some(Kind::Command(line)) => _ = command.arg("-c").arg(OsStr::from_bytes(line)),
        Some(Kind::Sftp(_)) => command = sftp_server(variable("BERTH_NODE"))?,
    }
    // scp and rsync expect their paths to lead from there.
    let home = Some(variable("HOME")).filter(|home| Path::new(home).join(".").is_dir()).unwrap_or("/");
    command.current_dir(home).env_clear().envs(variables).env("PWD", home);
    if let Ok(terminal) = rustix::termios::ttyname(rustix::stdio::stdin(), Vec::new()) {
        command.env("SSH_TTY", OsStr::from_bytes(terminal.as_bytes()));
    }
    Err(command.exec()).with_context(|| format!("cannot run {}", command.get_program().display()))
}

fn sftp_server(node: &str) -> Result<Command> {
    let found = SFTP_SERVERS.into_iter().find(|path| Path::new(path).exists()).map(Command::new);
    found.with_context(|| format!("{node} has no sftp-server: have OpenSSH's installed, or use rsync or `scp -O`"))
}
