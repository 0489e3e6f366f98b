//! The keeper's side of connections: the terminals and tasks that serve a forwarded port or ssh.

use berth_proto::units::Time;
use berth_proto::wire::program::Builtin;
use berth_proto::wire::{ExitCode, Program};

use super::Keeper;
use super::state::Purpose;
use crate::link::{TerminalKey, ToMux};

impl Purpose {
    pub(super) fn of_viewer(viewer: u64, program: &Program) -> Self {
        match program.builtin {
            None => Self::Viewer(viewer),
            Some(Builtin::Ssh(_)) => Self::Login(viewer),
            Some(Builtin::Port(_) | Builtin::HostPort(_) | Builtin::Socket(_)) => Self::Port(viewer),
            Some(Builtin::Login(_)) => Self::Channel(viewer),
        }
    }

    pub(super) fn viewer(self) -> Option<u64> {
        match self {
            Self::Viewer(viewer) | Self::Login(viewer) | Self::Port(viewer) | Self::Channel(viewer) => Some(viewer),
            Self::Task(_) | Self::Step(_) | Self::Check(_) => None,
        }
    }

    pub(super) fn is_connection(self) -> bool {
        matches!(self, Self::Login(_) | Self::Port(_) | Self::Channel(_))
    }

    /// Whether it is a viewer's, and makes its session `running`. A browser's idle connection must keep no session alive.
    pub(super) fn is_counted(self) -> bool {
        matches!(self, Self::Viewer(_) | Self::Login(_))
    }
}

impl Keeper {
    pub(super) fn connection_ended(&mut self, key: TerminalKey, code: i32) {
        let Some(terminal) = self.state.terminals.get_mut(&key) else { return };
        (terminal.child, terminal.ended_first) = (None, self.state.registry.is_ready(key.sandbox));
        if terminal.purpose.is_counted() {
            self.state.sandboxes.entry(key.sandbox).and_modify(|sandbox| sandbox.tasks -= u32::from(terminal.pipes));
            self.state.registry.logged_out(key.sandbox, Time::now());
        }
        if terminal.open.is_none() {
            self.state.terminals.remove(&key);
        } else if !terminal.is_released {
            let exit = terminal.exit.insert(ExitCode { code, reason: String::new() });
            // In a sandbox that stops, the viewer waits to be told why.
            terminal.is_released = terminal.ended_first;
            if terminal.is_released {
                self.mux.send(&ToMux::Exited(key, exit.clone()));
            }
        }
    }
}
