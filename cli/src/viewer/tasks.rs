//! Joins standard I/O to one task, or to one on each node.

use std::future::poll_fn;
use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use anyhow::{Context, Result};
use berth_proto::wire::leave::How;
use berth_proto::wire::{Channel, Error, Open};
use bytes::Bytes;
use rustix::process::Signal;
use rustix::stdio::{stderr, stdout};
use rustix::termios::{OutputModes, tcgetattr};

use super::remote::{Event, Remote};
use super::signals::{self, Signals, exit_code_for};
use super::stdio::{Input, Output};
use crate::FAILURE;
use crate::client::Client;
use crate::output::message;

/// A script must not hang for ever on a cluster that has gone.
pub(super) const PATIENCE: Duration = Duration::from_secs(15 * 60);
/// A labelled line that grows beyond this is broken.
const LONGEST_LINE: usize = 64 << 10;
const FORWARDED: [(Signal, &str); 5] = [
    (Signal::INT, "INT"),
    (Signal::QUIT, "QUIT"),
    (Signal::TERM, "TERM"),
    (Signal::USR1, "USR1"),
    (Signal::USR2, "USR2"),
];

struct Task {
    remote: Remote,
    label: Option<String>,
    /// With a label, the unfinished line of each channel.
    lines: [Vec<u8>; 2],
}

impl Task {
    /// Whole lines, each after the label. At the end, `bytes` is empty and the last line is finished.
    fn labelled(&mut self, channel: Channel, bytes: Bytes) -> Bytes {
        let Some(label) = &self.label else { return bytes };
        let (line, mut whole) = (&mut self.lines[channel as usize], Vec::new());
        let end = (bytes.is_empty() && !line.is_empty()).then_some(&b"\n"[..]);
        for part in bytes.split_inclusive(|&byte| byte == b'\n').chain(end) {
            line.extend_from_slice(part);
            if line.len() >= LONGEST_LINE && !line.ends_with(b"\n") {
                line.push(b'\n');
            }
            if line.ends_with(b"\n") {
                whole.extend(label.bytes().chain(line.drain(..)));
            }
        }
        whole.into()
    }
}

struct Tasks {
    running: Vec<Task>,
    outputs: [Output; 2],
    /// The highest so far.
    code: u8,
}

/// Under ssh the terminal may be raw.
pub(super) fn line_for_stderr(text: &str) -> String {
    let is_raw = tcgetattr(stderr()).is_ok_and(|modes| !modes.output_modes.contains(OutputModes::OPOST));
    message(text) + if is_raw { "\r\n" } else { "\n" }
}

/// The first task with an event. The search starts after the last one found, so that none is starved.
async fn next_event(tasks: &mut [Task], after: usize) -> (usize, Result<Event, Error>) {
    poll_fn(|context| {
        for index in (0..tasks.len()).map(|step| (after + 1 + step) % tasks.len()).collect::<Vec<_>>() {
            if let Poll::Ready(event) = pin!(tasks[index].remote.next()).poll(context) {
                return Poll::Ready((index, event));
            }
        }
        Poll::Pending
    })
    .await
}

/// Each task comes with the label for its lines, if any. Returns the exit code.
pub(crate) async fn run(client: &Arc<Client>, tasks: Vec<(Open, Option<String>)>, mut signals: Signals) -> Result<u8> {
    let outputs = [Output::open(stdout())?, Output::open(stderr())?];
    let running = tasks.into_iter().map(|(mut open, label)| {
        open.program.get_or_insert_default().pipes = true;
        Task { remote: Remote::new(client, open, outputs[0].is_terminal(), PATIENCE), label, lines: Default::default() }
    });
    let mut tasks = Tasks { running: running.collect(), outputs, code: 0 };
    let result = tasks.serve(&mut signals).await;
    for task in &mut tasks.running {
        task.remote.leave(How::HangUp).await;
    }
    result
}

impl Tasks {
    async fn serve(&mut self, signals: &mut Signals) -> Result<u8> {
        let (mut input, mut has_input, mut last) = (Input::open(false)?, true, 0);
        while !self.running.is_empty() || self.outputs.iter().any(|output| output.backlog() > 0) {
            let has_room = !self.running.is_empty() && self.running.iter().all(|task| task.remote.has_room());
            let [out, err] = &mut self.outputs;
            let written = tokio::select! {
                signal = signals.next() => match self.signalled(signal) {
                    Some(code) => return Ok(code),
                    None => Ok(()),
                },
                bytes = input.read(), if has_input && has_room => {
                    has_input = !bytes.is_empty();
                    self.running.iter_mut().for_each(|task| if has_input { task.remote.input(bytes) } else { task.remote.end_input() });
                    Ok(())
                }
                written = out.progress() => written,
                _ = err.progress() => Ok(()),
                (index, event) = next_event(&mut self.running, last) => {
                    last = index;
                    self.received(index, event).await
                }
            };
            match written {
                Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => return Ok(exit_code_for(Signal::PIPE)),
                written => written.context("cannot write the task's output")?,
            }
            for task in &mut self.running {
                task.remote.shown(Channel::Stdout, self.outputs[0].backlog());
                task.remote.shown(Channel::Stderr, self.outputs[1].backlog());
            }
        }
        Ok(self.code)
    }

    /// Returns an exit code if the viewer is to end: as it does when the signal cannot be passed on.
    fn signalled(&mut self, signal: Signal) -> Option<u8> {
        let is_reachable = !self.running.is_empty() && self.running.iter().all(|task| task.remote.is_up());
        match FORWARDED.into_iter().find(|&(forwarded, _)| forwarded == signal) {
            _ if signal == Signal::WINCH => {}
            _ if signal == Signal::TSTP => signals::suspend(),
            Some((_, name)) if is_reachable => self.running.iter_mut().for_each(|task| task.remote.signal(name)),
            _ => return Some(exit_code_for(signal)),
        }
        None
    }

    /// Only a failure of stdout counts.
    fn write(&mut self, index: usize, channel: Channel, bytes: Bytes) -> std::io::Result<()> {
        let written = self.outputs[channel as usize].write(self.running[index].labelled(channel, bytes));
        if channel == Channel::Stdout { written } else { Ok(()) }
    }

    fn say(&mut self, text: &str) {
        let _ = self.outputs[1].write(line_for_stderr(text));
    }

    async fn received(&mut self, index: usize, event: Result<Event, Error>) -> std::io::Result<()> {
        let (code, reason) = match event {
            Ok(Event::Output(channel, bytes)) => return self.write(index, channel, bytes),
            Ok(Event::Exit(exit)) => (exit.code.try_into().unwrap_or(FAILURE), exit.reason),
            Err(error) => (FAILURE, error.message),
            Ok(other) => {
                match other {
                    _ if !self.outputs[1].is_terminal() => {}
                    Event::Notice(text) => self.say(&text),
                    Event::Reconnecting => self.say("Link lost, reconnecting..."),
                    _ => {}
                }
                return Ok(());
            }
        };
        let written = [Channel::Stdout, Channel::Stderr]
            .into_iter()
            .try_for_each(|channel| self.write(index, channel, Bytes::new()));
        let mut task = self.running.swap_remove(index);
        task.remote.flush().await;
        if !reason.is_empty() {
            self.say(&format!("{}{reason}", task.label.unwrap_or_default()));
        }
        self.code = self.code.max(code);
        written
    }
}
