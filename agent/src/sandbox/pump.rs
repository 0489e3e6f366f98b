//! Stands between a task's pipes and the agent, which gets sockets instead. A program can hold a pipe's lock for as long
//! as it likes, by a `splice` that blocks, and whoever then reads, writes or closes that pipe hangs with it, O_NONBLOCK
//! or not. Here that is a process of the one task, not the mux of the whole node.

use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::event::epoll::{self, EventData, EventFlags};
use rustix::io::Errno;
use rustix::net::RecvFlags;
use rustix::pipe::SpliceFlags;

use super::account::Account;
use super::program::Ends;
use crate::sys::fd::Fd;
use crate::sys::process::{self, FAILURE};

/// What a pipe can hold. After a program's end no more is passed on, lest a background child keep the viewer for ever.
const LAST_OUTPUT: usize = 1 << 20;

struct Flow {
    pipe: Fd,
    socket: OwnedFd,
    is_input: bool,
    /// Once the mux has shut its side of an output down, which says that the program has ended.
    left: Option<usize>,
}

/// Takes the agent's ends of a task's pipes, and returns sockets in their place. The pump ends by itself, once each
/// flow has.
pub(super) fn start(pipes: Ends, cgroup: Option<BorrowedFd<'_>>) -> io::Result<Ends> {
    let (mut flows, mut ends) = (Vec::new(), Ends { outputs: Vec::new(), input: None });
    let (outputs, input) = (pipes.outputs.into_iter().map(|pipe| (pipe, false)), pipes.input.map(|pipe| (pipe, true)));
    for (pipe, is_input) in outputs.chain(input) {
        let (ours, theirs) = UnixStream::pair()?;
        ours.set_nonblocking(true).and_then(|()| theirs.set_nonblocking(true))?;
        flows.push(Flow { pipe, socket: theirs.into(), is_input, left: None });
        if is_input { ends.input = Some(Fd::new(ours)) } else { ends.outputs.push(Fd::new(ours)) }
    }
    process::fork_keeping_all(cgroup, || {
        process::close_all_but(
            &flows.iter().flat_map(|flow| [flow.pipe.as_fd(), flow.socket.as_fd()]).collect::<Vec<_>>(),
        );
        let _ = rustix::thread::set_name(c"berth-pump");
        let has_settled = rustix::process::setsid().is_ok() && Account::nobody().assume().is_ok();
        // It has a copy of the keeper's memory.
        let is_closed = rustix::process::set_dumpable_behavior(rustix::process::DumpableBehavior::NotDumpable).is_ok();
        if has_settled && is_closed && run(std::mem::take(&mut flows)).is_ok() { 0 } else { FAILURE }
    })?;
    Ok(ends)
}

fn run(mut flows: Vec<Flow>) -> rustix::io::Result<()> {
    let (watch, mut events) = (epoll::create(epoll::CreateFlags::CLOEXEC)?, Vec::with_capacity(8));
    for (index, Flow { pipe, socket, is_input, .. }) in (0..).zip(&flows) {
        let (on_pipe, on_socket) =
            if *is_input { (EventFlags::OUT, EventFlags::IN) } else { (EventFlags::IN, EventFlags::OUT) };
        epoll::add(&watch, pipe, EventData::new_u64(index), on_pipe | EventFlags::ET)?;
        epoll::add(&watch, socket, EventData::new_u64(index), on_socket | EventFlags::RDHUP | EventFlags::ET)?;
    }
    let mut flows: Vec<_> = flows.drain(..).map(Some).collect();
    while flows.iter().any(Option::is_some) {
        events.clear();
        rustix::io::retry_on_intr(|| epoll::wait(&watch, rustix::buffer::spare_capacity(&mut events), None))?;
        for &epoll::Event { flags, data, .. } in &events {
            let Some(flow) = usize::try_from(data.u64()).ok().and_then(|index| flows.get_mut(index)) else { continue };
            flow.take_if(|flow| {
                flow.pump(flags.intersects(EventFlags::RDHUP | EventFlags::HUP | EventFlags::ERR)).is_none()
            });
        }
    }
    Ok(())
}

impl Flow {
    /// Moves all that can be moved now. `None` is the flow's end.
    fn pump(&mut self, may_end: bool) -> Option<()> {
        if may_end
            && !self.is_input
            && matches!(rustix::net::recv(&self.socket, &mut [0], RecvFlags::DONTWAIT), Ok((0, _)))
        {
            self.left.get_or_insert(LAST_OUTPUT);
        }
        let (pipe, socket) = (self.pipe.as_fd(), self.socket.as_fd());
        let (from, to) = if self.is_input { (socket, pipe) } else { (pipe, socket) };
        loop {
            match rustix::pipe::splice(from, None, to, None, self.left.unwrap_or(LAST_OUTPUT), SpliceFlags::NONBLOCK) {
                Ok(0) => return None,
                Ok(moved) => self.left = self.left.map(|left| left - moved),
                Err(Errno::AGAIN) if self.left.is_none() || rustix::io::ioctl_fionread(pipe).ok()? > 0 => {
                    return Some(());
                }
                Err(Errno::INTR) => {}
                Err(_) => return None,
            }
        }
    }
}
