//! From a viewer to the program: obeys its frames.

use std::os::fd::AsFd;

use berth_proto::wire::leave::How;
use berth_proto::wire::{self, ClientFrame, Code, client_frame};
use mio::Interest;
use quinn_proto::StreamId;
use rustix::process::Signal;

use super::Terminal;
use crate::link::ToKeeper;
use crate::mux::stream::Broken;
use crate::mux::viewer::Viewer;
use crate::mux::{Shared, Source};
use crate::ring::Flag;
use crate::sys::devices;

impl Terminal {
    pub(in crate::mux) fn serve_stream(&mut self, id: StreamId, shared: &mut Shared) {
        let Some(index) =
            self.viewers.iter().position(|viewer| viewer.stream.as_ref().is_some_and(|stream| stream.id == id))
        else {
            return;
        };
        match self.obey_frames(index, shared) {
            Ok(None) => {}
            Ok(Some(how)) => self.leave(index, how, shared),
            Err(why) => {
                if let Some(stream) = self.viewers[index].stream.take() {
                    stream.fail(&mut shared.uplink, why);
                }
            }
        }
    }

    /// Returns how the viewer leaves, if it does.
    fn obey_frames(&mut self, index: usize, shared: &mut Shared) -> Result<Option<How>, Broken> {
        use client_frame::Kind;
        loop {
            let viewer = &mut self.viewers[index];
            let Some(stream) = &mut viewer.stream else { return Ok(None) };
            stream.flush(&mut shared.uplink);
            let Some(ClientFrame { kind }) = stream.receive(&mut shared.uplink, wire::CLIENT_FRAME_LIMIT)? else {
                return Ok(None);
            };
            viewer.hear(shared.now);
            match kind.ok_or_else(|| Code::Invalid.because("malformed frame: its kind is unknown"))? {
                Kind::Keepalive(_) => {}
                Kind::Credit(credit) => viewer.credit(credit, &self.ring)?,
                Kind::Leave(leave) => return Ok(Some(leave.how())),
                Kind::Resize(_) | Kind::StdinEnd(_) if !viewer.is_writer() => {}
                _ if !viewer.is_writer() => return Err(Code::Forbidden.because("this viewer is read-only").into()),
                Kind::Stdin(input) => {
                    viewer.check_input(input.offset, input.data.len(), &self.ring)?;
                    self.last_input.set(shared.now);
                    self.give_input(index, &input.data, shared);
                }
                Kind::StdinEnd(end) => {
                    viewer.check_input(end.offset, 0, &self.ring)?;
                    viewer.input_end = Some(end.offset);
                    self.give_input(index, &[], shared);
                }
                Kind::Resize(size) => self.resize(size, false),
                Kind::Signal(wire::Signal { name }) => match wire::signal_named(&name)? {
                    signal @ (Signal::INT | Signal::QUIT | Signal::TSTP) if !self.ring.is_pipes() => {
                        let _ = devices::signal_foreground(&self.outputs[0].fd, signal);
                    }
                    _ => shared.ask_keeper(&ToKeeper::Signal { terminal: self.key, name }),
                },
            }
        }
    }

    pub(super) fn give_input(&mut self, index: usize, fresh: &[u8], shared: &mut Shared) {
        let (viewer, is_pipes) = (&mut self.viewers[index], self.ring.is_pipes());
        let input = if is_pipes { self.stdin.as_ref() } else { Some(&self.outputs[0].fd) };
        viewer.give_input(fresh, input.map(AsFd::as_fd), &mut self.ring, shared);
        if is_pipes && self.stdin.is_some() && viewer.input_end == Some(self.ring.given(viewer.seat)) {
            self.close_input(shared);
        }
        let awaits_room = self.viewers.iter().any(Viewer::has_waiting_input);
        // A master is writable after every keystroke, so it is watched for that only while input waits.
        if !is_pipes && awaits_room != self.awaits_room {
            let interest = if awaits_room { Interest::READABLE | Interest::WRITABLE } else { Interest::READABLE };
            shared.watchlist.change(&self.outputs[0].fd, Source::Stdout(self.index), interest);
        }
        self.awaits_room = awaits_room;
    }

    pub(super) fn close_input(&mut self, shared: &mut Shared) {
        self.ring.set(Flag::InputClosed, true);
        self.stdin.take().into_iter().for_each(|stdin| shared.watchlist.forget(stdin));
        shared.ask_keeper(&ToKeeper::CloseInput(self.key));
    }
}
