//! An SSH server for one connection, on standard I/O. It guards nothing: the stream that it gets is already encrypted
//! and known to be the owner's, and it has only the owner's rights. It encrypts because clients insist.
//!
//! OpenSSH's `sshd -i` would have to be on the node, wants a key from the client, and fails to hand over a PTY in a
//! user namespace, where the group `tty` has no id. russh would bring tokio into the agent.

mod agent;
mod channel;
mod dialler;
mod keys;
mod login;
mod message;
mod modes;
mod requests;
mod transport;

use std::fs::File;
use std::os::fd::AsFd;

use anyhow::Result;
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use rustix::event::{PollFd, PollFlags};
use slab::Slab;

use self::agent::AgentSocket;
use self::channel::{Channel, LARGEST_DATA, Peer, WINDOW};
use self::dialler::Dialler;
use self::keys::Keys;
use self::login::Progress;
use self::message::Message;
use self::transport::Transport;
use crate::sys::fd::Fd;
use crate::sys::process;

struct Server {
    transport: Transport,
    keys: Keys,
    signals: SignalFd,
    dialler: Dialler,
    agent: Option<AgentSocket>,
    channels: Slab<Channel>,
}

/// At its end terminals are hung up, and programs on pipes are left to run, as sshd leaves them.
pub(super) fn run(input: File, output: File) -> Result<()> {
    let mut transport = Transport::new(input, output);
    let keys = Keys::start(&mut transport)?;
    let (signals, dialler) = (catch_signals()?, Dialler::new()?);
    Server { transport, keys, signals, dialler, agent: None, channels: Slab::new() }.serve()
}

/// SIGTERM is only blocked: the server stays while its programs have their grace, and then gets SIGHUP.
fn catch_signals() -> Result<SignalFd> {
    let caught = Signal::SIGCHLD | Signal::SIGHUP | Signal::SIGINT | Signal::SIGQUIT;
    SigSet::thread_block(&(caught | Signal::SIGTERM))?;
    Ok(SignalFd::with_flags(&caught, SfdFlags::SFD_NONBLOCK | SfdFlags::SFD_CLOEXEC)?)
}

impl Server {
    fn serve(mut self) -> Result<()> {
        let mut chunk = vec![0; LARGEST_DATA as usize];
        let mut stays = true;
        loop {
            while let Some(next) = self.transport.take()? {
                stays &= self.obey(next)?;
            }
            self.channels.iter_mut().try_for_each(|(_, channel)| channel.advance(&mut self.transport, &mut chunk))?;
            self.channels.retain(|_, channel| !channel.is_over());
            if !stays {
                return Ok(());
            }
            stays = self.wait()?;
        }
    }

    /// Waits for the next event, and sees to those that are no channel's. Returns whether the connection goes on.
    fn wait(&mut self) -> Result<bool> {
        let own = [self.transport.as_fd(), self.signals.as_fd(), self.dialler.as_fd()];
        let agent = self.agent.as_ref().map(|agent| agent.listener.as_fd());
        let mut fds: Vec<_> =
            own.into_iter().chain(agent).map(|fd| PollFd::from_borrowed_fd(fd, PollFlags::IN)).collect();
        let interests = self.channels.iter().flat_map(|(_, channel)| channel.interests());
        fds.extend(interests.map(|(fd, flags)| PollFd::new(fd, flags)));
        rustix::io::retry_on_intr(|| rustix::event::poll(&mut fds, None))?;
        let [has_input, has_signals, has_dialled, has_caller] =
            [0, 1, 2, 3].map(|index| fds.get(index).is_some_and(|fd| !fd.revents().is_empty()));
        if has_dialled {
            self.answer_dialled()?;
        }
        if has_caller {
            self.forward_to_agent()?;
        }
        Ok((!has_signals || self.read_signals()?) && (!has_input || self.transport.fill()?))
    }

    /// Returns whether the connection goes on.
    fn read_signals(&mut self) -> Result<bool> {
        let mut goes_on = true;
        while let Some(signal) = self.signals.read_signal()? {
            goes_on &= signal.ssi_signo == Signal::SIGCHLD as u32;
        }
        while let Ok(Some(id)) = process::ended_child() {
            let code = id.reap();
            let logins = self.channels.iter_mut().filter_map(|(_, channel)| channel.login.as_mut());
            for login in logins.filter(|login| login.progress == Progress::Running(id)) {
                login.progress = Progress::Exited(code);
            }
        }
        Ok(goes_on)
    }

    fn answer_dialled(&mut self) -> Result<()> {
        self.dialler.outcomes().into_iter().try_for_each(|(peer, outcome)| match outcome {
            Ok(socket) => self.confirm(Channel::for_socket(peer, Fd::new(socket))?),
            Err(why) => self.decline(peer, why),
        })
    }

    fn forward_to_agent(&mut self) -> Result<()> {
        let Some(Ok((socket, _))) = self.agent.as_ref().map(|agent| agent.listener.accept()) else { return Ok(()) };
        let number = self.add(Channel::for_socket(Peer::default(), Fd::new(socket))?)?;
        let open = Message::new(message::CHANNEL_OPEN).string("auth-agent@openssh.com").number(number);
        self.transport.send(open.number(WINDOW).number(LARGEST_DATA))
    }
}
