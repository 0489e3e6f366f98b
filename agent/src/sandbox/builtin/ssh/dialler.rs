//! Makes the connections of `ssh -L` and `-D`, each on a thread, since a name or a host may be slow to answer.

use std::io;
use std::net::TcpStream;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::sync::{Arc, mpsc};

use rustix::event::EventfdFlags;

use super::channel::Peer;

type Outcome = (Peer, io::Result<OwnedFd>);

pub(super) enum Target {
    Port(String, u32),
    Path(String),
}

impl Target {
    fn connect(&self) -> io::Result<OwnedFd> {
        match self {
            Self::Path(path) => Ok(UnixStream::connect(path)?.into()),
            Self::Port(host, port) => {
                let socket = TcpStream::connect((host.as_str(), u16::try_from(*port).map_err(io::Error::other)?))?;
                socket.set_nodelay(true).map(|()| socket.into())
            }
        }
    }
}

/// Readable when a connection has been made, or has failed.
pub(super) struct Dialler {
    bell: Arc<OwnedFd>,
    sender: mpsc::Sender<Outcome>,
    outcomes: mpsc::Receiver<Outcome>,
}

impl AsFd for Dialler {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.bell.as_fd()
    }
}

impl Dialler {
    pub(super) fn new() -> io::Result<Self> {
        let (sender, outcomes) = mpsc::channel();
        let bell = rustix::event::eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?;
        Ok(Self { bell: bell.into(), sender, outcomes })
    }

    pub(super) fn dial(&self, peer: Peer, target: Target) -> io::Result<()> {
        let (sender, bell) = (self.sender.clone(), self.bell.clone());
        let thread = std::thread::Builder::new().spawn(move || {
            let _ = sender.send((peer, target.connect()));
            let _ = rustix::io::write(bell, &1u64.to_ne_bytes());
        });
        thread.map(drop)
    }

    pub(super) fn outcomes(&self) -> Vec<Outcome> {
        let _ = rustix::io::read(&self.bell, &mut [0; 8]);
        self.outcomes.try_iter().collect()
    }
}
