//! Live upgrade: the keeper executes the binary on disk, and hands it its state and descriptors. It keeps its pid, and
//! so its children. A trial run of that binary must first read the same state and the configuration.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use berth_proto::files;
use rustix::fs::MemfdFlags;
use rustix::process::Signal;
use tracing::{error, info};

use super::Keeper;
use super::state::{State, VERSION};
use crate::link::ToMux;
use crate::sys::fd;
use crate::sys::process::{self, Child, FAILURE, ProcessId};

/// Names the descriptor that holds the state.
const HANDOVER: &str = "BERTH_AGENT_HANDOVER";
const TRIAL: &str = "BERTH_AGENT_TRIAL";
const TRIAL_PASSED: &str = "berth agent: handover accepted";
const TRIAL_TIMEOUT: Duration = Duration::from_secs(15);

pub(super) struct Upgrade {
    /// Held open, so that the file that runs is the one that was tried.
    binary: File,
    /// The trial run and its output, until it has passed.
    trial: Option<(Child, File)>,
    /// The controller's question, if it asked.
    asked: Option<u64>,
    /// When the trial, or else the mux, has had its time.
    pub(super) by: Instant,
}

impl Upgrade {
    pub(super) fn has_passed(&self) -> bool {
        self.trial.is_none()
    }
}

fn memfd(name: &str) -> Result<File> {
    Ok(rustix::fs::memfd_create(name, MemfdFlags::CLOEXEC)?.into())
}

fn contents(mut file: &File, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    file.rewind()?;
    file.take(limit).read_to_end(&mut bytes)?;
    Ok(bytes)
}

pub(super) fn inherited_state() -> Result<Option<State>> {
    let Ok(number) = std::env::var(HANDOVER) else { return Ok(None) };
    let bytes = contents(&fd::inherit(number.parse()?)?.into(), u64::MAX)?;
    files::from_versioned(VERSION, &bytes).map(Some).context("cannot read the running agent's state")
}

pub(super) fn is_successor() -> bool {
    std::env::var_os(HANDOVER).is_some()
}

pub(super) fn is_trial() -> bool {
    std::env::var_os(TRIAL).is_some()
}

pub(super) fn pass_trial() {
    println!("{TRIAL_PASSED}");
}

impl Keeper {
    pub(super) fn begin_upgrade(&mut self, asked: Option<u64>) {
        match self.start_trial(asked) {
            Ok(upgrade) => {
                self.manager.reloading();
                self.upgrade = Some(upgrade);
            }
            Err(error) => self.upgrade_failed(asked, &error),
        }
    }

    fn upgrade_failed(&mut self, asked: Option<u64>, error: &anyhow::Error) {
        let error = format!("{} was not started, and the old agent runs on: {error:#}", self.state.binary.display());
        error!(error, "upgrade_failed");
        if self.ending.is_none() {
            self.manager.ready(&error);
        }
        asked.into_iter().for_each(|id| self.answer_with_error(id, error.clone()));
    }

    /// The same command line again, with the state and every descriptor in it left open.
    fn successor(&self, binary: &File) -> Result<(Command, File)> {
        let mut handover = memfd("berth-handover")?;
        handover.write_all(&files::to_versioned(VERSION, &self.state)?)?;
        let mut command = Command::new(fd::path_of(binary));
        command
            .arg0(&self.state.binary)
            .args(std::env::args_os().skip(1))
            .env(HANDOVER, fd::bequeath(&handover)?.to_string());
        Ok((command, handover))
    }

    fn start_trial(&self, asked: Option<u64>) -> Result<Upgrade> {
        ensure!(self.upgrade.is_none() && self.ending.is_none(), "the agent is already being upgraded or stopped");
        let (binary, output) = (File::open(&self.state.binary)?, memfd("berth-trial")?);
        let (mut command, _handover) = self.successor(&binary)?;
        command.env(TRIAL, "1").stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        let child = process::fork_keeping_all(None, || {
            let error = command.exec();
            let _ = writeln!(&output, "it cannot be run: {error}");
            FAILURE
        })?;
        self.listen_for(&child);
        Ok(Upgrade { binary, trial: Some((child, output)), asked, by: Instant::now() + TRIAL_TIMEOUT })
    }

    pub(super) fn trial_ended(&mut self, id: ProcessId, code: i32) {
        let Some(upgrade) = &mut self.upgrade else { return };
        let Some((_, output)) = upgrade.trial.take_if(|(child, _)| child.id == id) else { return };
        let output = String::from_utf8_lossy(&contents(&output, 1000).unwrap_or_default()).into_owned();
        if code == 0 && output.contains(TRIAL_PASSED) {
            upgrade.by = Instant::now() + Duration::from_secs(2);
            return self.mux.send(&ToMux::Quit);
        }
        let said = output.lines().next().unwrap_or("it is not a berth agent").trim_start_matches("[berth] ");
        let asked = self.upgrade.take().and_then(|upgrade| upgrade.asked);
        self.upgrade_failed(asked, &anyhow!("its trial run ended with code {code}: {said}"));
    }

    pub(super) fn advance_upgrade(&mut self) {
        let mux_has_gone = self.mux.next_start().is_some();
        if let Some(upgrade) =
            self.upgrade.take_if(|upgrade| upgrade.has_passed() && (mux_has_gone || self.ending.is_some()))
        {
            self.carry_out_effects();
            if self.ending.is_none() {
                info!(terminals = self.state.terminals.len(), "upgrading");
                let error = self
                    .deposit
                    .flush(&self.manager, &mut self.state)
                    .and_then(|()| self.successor(&upgrade.binary))
                    .map_or_else(|error| error, |(mut command, _handover)| command.exec().into());
                self.upgrade_failed(upgrade.asked, &error);
            }
        } else if let Some(upgrade) = self.upgrade.as_mut().filter(|upgrade| upgrade.by <= Instant::now()) {
            upgrade.by = Instant::now() + TRIAL_TIMEOUT;
            match &upgrade.trial {
                Some((child, _)) => child.signal(Signal::KILL),
                None => self.mux.kill(),
            }
        }
    }
}
