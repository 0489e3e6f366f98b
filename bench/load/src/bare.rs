//! The least that a terminal with berth's hops can cost: three processes that pass bytes between a terminal, two pairs
//! of UDP sockets and a PTY, with no encryption and no protocol. It loses what a socket drops, so it is only for echo.

use std::net::UdpSocket;
use std::os::fd::{AsFd, OwnedFd};
use std::process::{Command, Stdio};

use anyhow::Result;
use rustix::event::{PollFd, PollFlags, poll};
use rustix::pty::OpenptFlags;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// How many processes come before this one
    #[arg(long, default_value = "0")]
    hop: u8,
    program: Vec<String>,
}

pub(crate) fn run(Options { hop, program }: Options) -> Result<()> {
    let near = std::io::stdin();
    if hop == 0 {
        let mut modes = rustix::termios::tcgetattr(&near)?;
        modes.make_raw();
        rustix::termios::tcsetattr(&near, rustix::termios::OptionalActions::Now, &modes)?;
    } else {
        // Each in a process session of its own, as daemons are, and yet gone with the first.
        rustix::process::set_parent_process_death_signal(Some(rustix::process::Signal::KILL))?;
        rustix::process::setsid()?;
    }
    let far: OwnedFd = if hop < 2 {
        let (ours, theirs) = (UdpSocket::bind("127.0.0.1:0")?, UdpSocket::bind("127.0.0.1:0")?);
        ours.connect(theirs.local_addr()?).and_then(|()| theirs.connect(ours.local_addr()?))?;
        let mut next = Command::new(std::env::current_exe()?);
        next.args(["bare", "--hop", &(hop + 1).to_string()]).args(program).stdin(OwnedFd::from(theirs));
        next.stdout(Stdio::null()).stderr(Stdio::null()).spawn()?;
        ours.into()
    } else {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let master = rustix::pty::openpt(flags)?;
        rustix::pty::unlockpt(&master)?;
        let slave = rustix::pty::ioctl_tiocgptpeer(&master, flags)?;
        Command::new("setsid").arg("--ctty").args(program).stdin(slave.try_clone()?).stdout(slave).spawn()?;
        master
    };
    let (ends, mut buffer) = ([near.as_fd(), far.as_fd()], [0; 4096]);
    loop {
        let mut watched = ends.map(|end| PollFd::from_borrowed_fd(end, PollFlags::IN));
        poll(&mut watched, None)?;
        for from in (0..2).filter(|&from| !watched[from].revents().is_empty()) {
            match rustix::io::read(ends[from], &mut buffer)? {
                0 => return Ok(()),
                length => rustix::io::write(ends[1 - from], &buffer[..length])?,
            };
        }
    }
}
