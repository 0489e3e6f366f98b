//! The keeper's part in Slurm: on a login node it runs Slurm's commands as each owner, and in a job it ends with its
//! one sandbox.

use std::fs::File;
use std::io::{Read, Seek, Write};
use std::os::fd::AsFd;

use anyhow::{Result, ensure};
use berth_proto::config::Policy;
use berth_proto::ids;
use berth_proto::wire::{self, Answer, SlurmCommand, SlurmResult, from_agent};
use prost::Message;
use rustix::fs::MemfdFlags;
use serde::{Deserialize, Serialize};

use super::Keeper;
use super::state::Role;
use crate::sandbox::account::Account;
use crate::sys::fd::Fd;
use crate::sys::process::{self, Child};

/// A command that runs, in a child, since the name service and slurmctld can both hang.
#[derive(Serialize, Deserialize)]
pub(super) struct Errand {
    pub(super) child: Child,
    result: Fd,
}

fn memory_file() -> std::io::Result<File> {
    Ok(rustix::fs::memfd_create("berth-slurm", MemfdFlags::CLOEXEC)?.into())
}

fn run(command: &SlurmCommand, policy: &Policy) -> Result<SlurmResult> {
    ensure!(policy.slurm_commands, "this node does not run Slurm's commands: set policy.slurm_commands on it");
    let mut process = command.prepare();
    if command.user.is_empty() {
        // Where jobs are private, only root sees them all.
        ensure!(command.program() == "squeue", "only squeue runs as the agent's own user");
    } else {
        let account = Account::resolve(&command.user, policy)?;
        account.assume()?;
        process.env("HOME", &account.home).env("USER", &account.name).env("LOGNAME", &account.name);
    }
    process::default_dispositions();
    nix::sys::signal::SigSet::empty().thread_set_mask()?;
    let mut input = memory_file()?;
    input.write_all(command.input.as_bytes())?;
    input.rewind()?;
    Ok(process.stdin(input).output()?.into())
}

impl Keeper {
    pub(super) fn run_slurm_command(&mut self, command: &SlurmCommand) {
        let started = memory_file().and_then(|file| {
            let child = process::fork(None, &[file.as_fd()], || {
                let result = run(command, &self.config.policy).unwrap_or_else(|error| command.not_run(error));
                u8::from((&file).write_all(&result.encode_to_vec()).is_err())
            })?;
            Ok(Errand { child, result: Fd::new(file) })
        });
        match started {
            Ok(errand) => {
                self.listen_for(&errand.child);
                self.state.roles.insert(errand.child.id, Role::Errand(command.id));
                self.state.errands.insert(command.id, errand);
            }
            Err(error) => self.answer_command(command.id, command.not_run(error)),
        }
    }

    pub(super) fn errand_ended(&mut self, id: u64) {
        let Some(errand) = self.state.errands.remove(&id) else { return };
        let mut bytes = Vec::new();
        if let Ok(mut file) = errand.result.as_fd().try_clone_to_owned().map(File::from) {
            let _ = file.rewind().and_then(|()| file.take(wire::MESSAGE_LIMIT as u64 / 2).read_to_end(&mut bytes));
        }
        let unread = |_| SlurmResult { errors: "its answer is too long".into(), ..SlurmResult::default() };
        self.answer_command(id, SlurmResult::decode(bytes.as_slice()).unwrap_or_else(unread));
    }

    fn answer_command(&mut self, id: u64, result: SlurmResult) {
        self.tell_controller(from_agent::Kind::Answer(Answer { id, slurm: Some(result), ..Answer::default() }));
    }

    /// An agent that a job has brought ends, and so gives the nodes back, once its last viewer has all the output.
    pub(super) fn leave_if_served(&mut self) {
        let state = &self.state;
        let is_served = state.has_served && state.sandboxes.is_empty() && state.terminals.is_empty();
        if is_served && self.ending.is_none() && ids::is_passing(&self.identity.node) {
            self.end(Ok(()));
        }
    }
}
