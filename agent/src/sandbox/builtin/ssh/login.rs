//! What SSH calls a session: a shell, a command or SFTP, on a PTY or on pipes, in the session's environment.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use berth_proto::wire::{self, Program, Size};
use rustix::termios::{self, OptionalActions};

use super::message::Fields;
use super::modes;
use crate::sandbox::environment;
use crate::sandbox::program::{Ends, open_pipes, open_pty};
use crate::sys::fd::Fd;
use crate::sys::process::{self, ProcessId};

/// Where Debian, Red Hat, SUSE, Arch and a build from source put it.
const SFTP_SERVERS: [&str; 5] = [
    "/usr/lib/openssh/sftp-server",
    "/usr/libexec/openssh/sftp-server",
    "/usr/libexec/ssh/sftp-server",
    "/usr/lib/ssh/sftp-server",
    "/usr/local/libexec/sftp-server",
];

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Progress {
    Unstarted,
    Running(ProcessId),
    Exited(i32),
}

pub(super) struct Login {
    variables: BTreeMap<String, String>,
    /// Closing it hangs up on the program.
    master: Option<Fd>,
    /// Until the program has it.
    slave: Option<OwnedFd>,
    pub(super) progress: Progress,
}

fn size(fields: &mut Fields<'_>) -> Result<Size> {
    let (cols, rows, width_px, height_px) = (fields.number()?, fields.number()?, fields.number()?, fields.number()?);
    Ok(Size { rows, cols, width_px, height_px })
}

impl Login {
    pub(super) fn new() -> Self {
        // The keeper has set them all, from text.
        Self { variables: std::env::vars().collect(), master: None, slave: None, progress: Progress::Unstarted }
    }

    pub(super) fn is_on_terminal(&self) -> bool {
        self.master.is_some()
    }

    fn variable(&self, name: &str) -> &str {
        self.variables.get(name).map_or("", String::as_str)
    }

    /// Returns whether the variable is one that a caller may set.
    pub(super) fn set_variable(&mut self, fields: &mut Fields<'_>) -> Result<bool> {
        let (name, value) = (fields.text()?, fields.text()?);
        Ok(environment::comes_along(&name).then(|| self.variables.insert(name, value)).is_some())
    }

    pub(super) fn open_terminal(&mut self, fields: &mut Fields<'_>) -> Result<()> {
        ensure!(self.progress == Progress::Unstarted, "the ssh client asks for a terminal too late");
        self.variables.insert("TERM".into(), fields.text()?);
        let (mut ends, mut slaves) = open_pty(&Program::default(), size(fields)?).context("cannot open a PTY")?;
        let mut wanted = termios::tcgetattr(&slaves[0])?;
        modes::apply(Fields(fields.string()?), &mut wanted);
        termios::tcsetattr(&slaves[0], OptionalActions::Now, &wanted)?;
        let name = rustix::pty::ptsname(&ends.outputs[0], Vec::new())?;
        self.variables.insert("SSH_TTY".into(), name.to_string_lossy().into_owned());
        (self.master, self.slave) = (ends.outputs.pop(), slaves.pop());
        Ok(())
    }

    pub(super) fn resize(&self, fields: &mut Fields<'_>) -> Result<()> {
        let size = size(fields)?.winsize();
        Ok(self.master.iter().try_for_each(|master| termios::tcsetwinsize(master, size))?)
    }

    pub(super) fn signal(&self, name: &str) -> Result<()> {
        if let Progress::Running(id) = self.progress {
            // It has not been reaped, so the id is still its own.
            id.signal_if(&[wire::signal_named(name)?], || true);
        }
        Ok(())
    }

    /// Not a login shell: /etc/profile would undo the caller's PATH and the uenv's view.
    pub(super) fn shell(&self, command: Option<&[u8]>) -> Command {
        let mut shell = Command::new(self.variable("SHELL"));
        shell.args(command.iter().flat_map(|command| [OsStr::new("-c"), OsStr::from_bytes(command)]));
        shell
    }

    pub(super) fn sftp_server(&self) -> Result<Command> {
        SFTP_SERVERS.into_iter().find(|path| Path::new(path).exists()).map(Command::new).with_context(|| {
            let node = self.variable("BERTH_NODE");
            format!("{node} has no sftp-server: have OpenSSH's installed, or use rsync or `scp -O`")
        })
    }

    /// It starts at home, from where scp and rsync expect their paths to lead.
    pub(super) fn start(&mut self, mut command: Command, agent: Option<&Path>) -> Result<Ends> {
        ensure!(self.progress == Progress::Unstarted, "the ssh client asks for a second program on one channel");
        let (ends, theirs) = match (self.master.clone(), self.slave.take()) {
            (Some(master), Some(slave)) => (Ends { input: Some(master.clone()), outputs: vec![master] }, vec![slave]),
            _ => open_pipes()?,
        };
        let on_terminal = self.is_on_terminal();
        environment::fit_to_node(&mut self.variables, on_terminal, None);
        let home = Some(self.variable("HOME")).filter(|home| Path::new(home).join(".").is_dir()).unwrap_or("/");
        command.current_dir(home).env_clear().envs(&self.variables).env("PWD", home);
        command.envs(agent.map(|path| ("SSH_AUTH_SOCK", path)));
        let stdio = |number: usize| theirs[number % theirs.len()].try_clone();
        command.stdin(stdio(0)?).stdout(stdio(1)?).stderr(stdio(2)?);
        let child = process::as_leader(&mut command, on_terminal).spawn();
        let child = child.with_context(|| format!("cannot run {}", command.get_program().display()))?;
        self.progress = Progress::Running(child.id().cast_signed().try_into().map_err(anyhow::Error::msg)?);
        Ok(ends)
    }
}
