//! The keeper's side of terminals and tasks: starting them, hanging up, and telling how they ended.

use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};

use berth_proto::units::{Span, Time};
use berth_proto::wire::ending::Cause;
use berth_proto::wire::{Code, Ending, Error, ExitCode, Program, SandboxKey, Size};
use rustix::io::Errno;
use rustix::process::{Resource, Signal};

use super::Keeper;
use super::restart::UNKNOWN_EXIT;
use super::state::{Purpose, Role, Terminal, Wishes, terminals_of};
use crate::link::{TerminalKey, ToMux};
use crate::registry::ending;
use crate::ring::{Flag, Ring};
use crate::sandbox::program::Launch;
use crate::sys::fd::Fd;
use crate::sys::process::FAILURE;

/// Descriptors that new work may not take, so that running sessions can always be ended and the mux restarted.
const RESERVE: u64 = 32;
/// A program that fails this soon after a kill for want of memory is taken to have failed of it.
const OOM_AFTERMATH: Span = Span::seconds(5);
const LONGEST_SHOWN_COMMAND: usize = 120;

impl Keeper {
    pub(super) fn check_room(&self) -> Result<(), Error> {
        let limit = rustix::process::getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
        let lowest_free =
            self.poll.registry().as_fd().try_clone_to_owned().map_or(limit, |fd| fd.as_raw_fd().unsigned_abs().into());
        if lowest_free.saturating_add(RESERVE) >= limit { Err(self.explain(&Errno::MFILE.into())) } else { Ok(()) }
    }

    fn explain(&self, error: &io::Error) -> Error {
        let node = berth_proto::ids::host_of(&self.identity.node);
        match Errno::from_io_error(error) {
            Some(Errno::NOSPC) => {
                Code::Limit.because(format!("{node} has no PTYs left: close a terminal, or have kernel.pty.max raised"))
            }
            Some(Errno::MFILE | Errno::NFILE) => Code::Limit.because(format!(
                "the agent on {node} has no descriptors left: close a terminal, or have its limit raised"
            )),
            Some(Errno::AGAIN) => {
                Code::Limit.because(format!("no more processes are allowed on {node}: end some, and try again"))
            }
            _ => Code::Internal.because(format!("cannot start a program on {node}: {error}")),
        }
    }

    fn make_ring(&self, pipes: bool, purpose: Purpose, wishes: Wishes) -> io::Result<OwnedFd> {
        let opener = purpose.viewer().unwrap_or(0);
        let (memfd, ring) = Ring::create(self.config.node.ring.0, pipes, opener)?;
        ring.set_log_limit(if matches!(purpose, Purpose::Check(_)) || purpose.is_connection() {
            0
        } else {
            wishes.log_limit
        });
        ring.set(Flag::Job, opener == 0);
        ring.set(Flag::ReadToEnd, matches!(purpose, Purpose::Channel(_)));
        ring.set(Flag::Screen, wishes.screens && !pipes && !purpose.is_connection());
        // Any other task keeps its session from being idle for as long as it runs.
        ring.set(Flag::Activity, wishes.activity && (!pipes || matches!(purpose, Purpose::Port(_))));
        Ok(memfd)
    }

    pub(super) fn spawn(
        &mut self,
        sandbox: SandboxKey,
        program: &Program,
        purpose: Purpose,
        size: Size,
    ) -> Result<(), Error> {
        self.check_room()?;
        let found = self.state.sandboxes.get(&sandbox).filter(|_| self.state.registry.is_ready(sandbox));
        let Some((found, entrance)) = found.and_then(|found| Some((found, found.entrance.as_ref()?))) else {
            return Err(Code::Conflict.because(format!("session {} is not running", sandbox.session)));
        };
        let ring = self.make_ring(program.pipes, purpose, found.wishes).map_err(|error| self.explain(&error))?;
        let pumps = program.pipes.then(|| self.state.cgroup.leaf("pumps")).flatten();
        let launch = Launch { program, footprint: &found.footprint, entrance, heritage: &self.state.heritage, pumps };
        let (child, mut ends) = launch.start(size).map_err(|error| self.explain(&error))?;
        ends.input.take_if(|_| purpose.job().is_some());
        let key = TerminalKey { sandbox, number: found.terminals_opened + 1 };
        let command = match (program.argv.as_slice(), program.command.as_str()) {
            _ if matches!(purpose, Purpose::Login(_) | Purpose::Channel(_)) => "ssh".into(),
            _ if matches!(purpose, Purpose::Port(_)) => "forward".into(),
            ([], "") => entrance.account.shell.to_string_lossy().into_owned(),
            ([], command) => command.into(),
            (argv, _) => String::from_utf8_lossy(&argv.join(&b' ')).into_owned(),
        };
        let command = command.chars().take(LONGEST_SHOWN_COMMAND).collect();
        self.listen_for(&child);
        self.state.roles.insert(child.id, Role::Program(key));
        let open = Some((Fd::new(ring), ends));
        self.state.terminals.insert(
            key,
            Terminal {
                command,
                pipes: program.pipes,
                purpose,
                child: Some(child),
                open,
                exit: None,
                is_released: false,
                ended_first: false,
            },
        );
        self.state.sandboxes.entry(sandbox).and_modify(|sandbox| {
            sandbox.terminals_opened = key.number;
            sandbox.tasks += u32::from(program.pipes && purpose.is_counted());
        });
        if purpose.is_counted() {
            self.state.registry.spawned(sandbox);
        }
        self.announce_terminal(key);
        Ok(())
    }

    pub(super) fn announce_terminal(&mut self, key: TerminalKey) {
        let Some(terminal @ Terminal { open: Some((ring, ends)), .. }) = self.state.terminals.get(&key) else { return };
        let fds = [ring].into_iter().chain(&ends.outputs).chain(&ends.input).cloned().collect();
        self.mux.send_with(&ToMux::Terminal { key, input: ends.input.is_some() }, fds);
        if let Some(exit) = terminal.exit.clone().filter(|_| terminal.is_released) {
            self.mux.send(&ToMux::Exited(key, exit));
        }
    }

    /// On a terminal HUP goes to all its processes; else a signal goes to the program's process group.
    pub(super) fn signal(&self, key: TerminalKey, signal: Signal) {
        let Some(Terminal { child: Some(child), pipes, .. }) = self.state.terminals.get(&key) else { return };
        match self.state.sandboxes.get(&key.sandbox).map(|sandbox| &sandbox.footprint) {
            Some(footprint) if signal == Signal::HUP && !pipes => {
                let members = footprint.members().into_iter().filter(|member| member.is_on_terminal_of(child.id));
                footprint.signal(members, &[Signal::HUP, Signal::CONT]);
            }
            _ => child.signal_group(signal),
        }
    }

    pub(super) fn close_input(&mut self, key: TerminalKey) {
        if let Some(Terminal { open: Some((_, ends)), .. }) = self.state.terminals.get_mut(&key) {
            ends.input = None;
        }
    }

    /// Closing the last copy of a PTY's master makes the kernel hang up, as when a terminal window closes.
    pub(super) fn close(&mut self, key: TerminalKey) {
        let Some(terminal) = self.state.terminals.get_mut(&key) else { return };
        terminal.open = None;
        match &terminal.child {
            // It is left to run, as sshd leaves it.
            Some(_) if terminal.pipes && matches!(terminal.purpose, Purpose::Channel(_)) => {}
            Some(child) => [Signal::HUP, Signal::CONT].into_iter().for_each(|signal| child.signal_group(signal)),
            None => drop(self.state.terminals.remove(&key)),
        }
    }

    pub(super) fn program_ended(&mut self, key: TerminalKey, known: Option<i32>) {
        let code = known.unwrap_or(FAILURE.into());
        let Some(terminal) = self.state.terminals.get_mut(&key) else { return };
        if terminal.purpose.job().is_some() {
            return self.job_program_ended(key, known);
        }
        if terminal.purpose.is_connection() {
            return self.connection_ended(key, code);
        }
        self.state.sandboxes.entry(key.sandbox).and_modify(|sandbox| sandbox.tasks -= u32::from(terminal.pipes));
        let now = Time::now();
        let starved = self.state.sandboxes.get_mut(&key.sandbox).filter(|_| code != 0).and_then(|sandbox| {
            sandbox.count_oom_kills();
            (now.since(sandbox.oom_kills.1) < OOM_AFTERMATH).then(|| sandbox.out_of_memory())
        });
        let how = match starved {
            _ if terminal.open.is_none() => ending(Cause::HungUp, "hung up", now),
            Some(reason) => ending(Cause::OutOfMemory, reason, now),
            None if known.is_none() => ending(Cause::Exited, format!("the program ended; {UNKNOWN_EXIT}"), now),
            None => ending(Cause::Exited, format!("exited with code {code}"), now),
        };
        let reason = if how.cause() == Cause::OutOfMemory {
            format!("The program was killed: {}.", how.reason)
        } else if known.is_none() {
            format!("The program has ended; {UNKNOWN_EXIT}.")
        } else {
            String::new()
        };
        terminal.ended_first = self.state.registry.is_ready(key.sandbox);
        let may_tell = self.state.registry.exited(key.sandbox, Ending { exit_code: known, ..how }, now);
        terminal.child = None;
        if terminal.open.is_none() {
            self.state.terminals.remove(&key);
        } else if !terminal.is_released {
            let exit = terminal.exit.insert(ExitCode { code, reason });
            terminal.is_released = may_tell;
            if may_tell {
                self.mux.send(&ToMux::Exited(key, exit.clone()));
            }
        }
    }

    /// With `ending`, even the viewers of a program that cannot be killed are let go.
    pub(super) fn release(&mut self, sandbox: SandboxKey, ending: Option<&Ending>) {
        let held = |terminal: &Terminal| !terminal.is_released && (terminal.exit.is_some() || ending.is_some());
        for (key, terminal) in
            self.state.terminals.range_mut(terminals_of(sandbox)).filter(|(_, terminal)| held(terminal))
        {
            let exit = terminal.exit.get_or_insert(ExitCode { code: FAILURE.into(), reason: String::new() });
            if let Some(ending) = ending.filter(|ending| !terminal.ended_first && !ending.reason.is_empty()) {
                match ending.cause() {
                    Cause::Paused => *exit = ExitCode { code: -1, reason: ending.reason.clone() },
                    _ => exit.reason = format!("Session {} ended: {}.", sandbox.session, ending.reason),
                }
            }
            terminal.is_released = true;
            self.mux.send(&ToMux::Exited(*key, exit.clone()));
        }
    }
}
