//! Turns a recording's frames into asciicast v2. What a resumed stream sent twice appears once.

use std::collections::HashMap;
use std::time::Duration;

use berth_proto::units::Time;
use berth_proto::wire::{Open, Repaint, Size, client_frame, server_frame};
use serde_json::json;

use super::tape::Entry;

/// Input, or a channel of output.
#[derive(Default)]
struct Flow {
    next: u64,
    /// The start of a character that a chunk's edge has cut.
    partial: Vec<u8>,
}

impl Flow {
    fn text(&mut self, offset: u64, data: &[u8]) -> String {
        let seen = usize::try_from(self.next.saturating_sub(offset)).unwrap_or(usize::MAX);
        self.partial.extend(data.get(seen..).unwrap_or_default());
        self.next = self.next.max(offset.saturating_add(data.len() as u64));
        let last = self.partial.utf8_chunks().last().map_or(&[][..], |chunk| chunk.invalid());
        let cut = if str::from_utf8(last).is_err_and(|error| error.error_len().is_none()) { last.len() } else { 0 };
        String::from_utf8_lossy(self.partial.drain(..self.partial.len() - cut).as_slice()).into_owned()
    }
}

#[derive(Default)]
struct Viewer {
    is_task: bool,
    /// Input, stdout and stderr.
    flows: [Flow; 3],
    /// The latest input, as much as may be sent again.
    unconfirmed: std::collections::VecDeque<u8>,
}

pub(super) struct Cast {
    /// Until the header has been written.
    title: Option<String>,
    start: Time,
    now: Time,
    viewers: HashMap<u64, Viewer>,
    text: String,
}

impl Cast {
    pub(super) fn new(title: String, created_at: Time) -> Self {
        Self { title: Some(title), start: created_at, now: created_at, viewers: HashMap::new(), text: String::new() }
    }

    fn header(&mut self, size: Size) {
        if let Some(title) = self.title.take() {
            let (height, width) = size.cells();
            self.start = self.now;
            self.text += &format!(
                "{}\n",
                json!({"version": 2, "width": width, "height": height, "timestamp": self.start.0 / 1000, "title": title})
            );
        }
    }

    fn event(&mut self, code: &str, data: &str) {
        if !data.is_empty() {
            self.text += &format!(
                "{}\n",
                json!([Duration::from_millis(self.now.since(self.start).0).as_secs_f64(), code, data])
            );
        }
    }

    fn resize(&mut self, size: Size) {
        let (rows, cols) = size.cells();
        self.event("r", &format!("{cols}x{rows}"));
    }

    fn opened(&mut self, open: Open, viewer: &mut Viewer) {
        match open.size {
            Some(size) if self.title.is_none() => self.resize(size),
            size => self.header(size.unwrap_or_default()),
        }
        if let Some(program) = open.program {
            viewer.is_task = program.pipes;
            let argv = String::from_utf8_lossy(&program.argv.join(&b' ')).into_owned();
            self.event("m", format!("start: {argv}{}", program.command).trim_end_matches([' ', ':']));
        }
    }

    fn repaint(&mut self, repaint: Repaint, viewer: &mut Viewer) {
        self.event("m", "repaint");
        self.event("o", &String::from_utf8_lossy(&repaint.history));
        viewer.flows[1] = Flow { next: repaint.offset, partial: Vec::new() };
    }

    /// Returns the lines for an entry.
    pub(super) fn add(&mut self, entry: Entry) -> String {
        self.now = self.now.max(Time(entry.at_ms));
        let mut viewer = self.viewers.remove(&entry.viewer).unwrap_or_default();
        entry.open.into_iter().for_each(|open| self.opened(open, &mut viewer));
        match entry.input.and_then(|frame| frame.kind) {
            Some(client_frame::Kind::Stdin(input)) => self.event("i", &viewer.input(input.offset, &input.data)),
            Some(client_frame::Kind::Resize(size)) => self.resize(size),
            Some(client_frame::Kind::Signal(signal)) => self.event("m", &format!("signal: {}", signal.name)),
            Some(client_frame::Kind::Leave(_)) => self.event("m", "left"),
            _ => {}
        }
        match entry.output.and_then(|frame| frame.kind) {
            Some(server_frame::Kind::Stdout(output)) => {
                let text = viewer.flows[1 + output.channel() as usize].text(output.offset, &output.data);
                self.event("o", &if viewer.is_task { text.replace('\n', "\r\n") } else { text });
            }
            Some(server_frame::Kind::Opened(opened)) => {
                if opened.forgotten {
                    viewer.flows[0] = Flow::default();
                    viewer.unconfirmed.clear();
                }
                opened.repaint.into_iter().for_each(|repaint| self.repaint(repaint, &mut viewer));
            }
            Some(server_frame::Kind::Repaint(repaint)) => self.repaint(repaint, &mut viewer),
            Some(server_frame::Kind::Exit(exit)) => self.event("m", &format!("exit: {}", exit.code)),
            _ => {}
        }
        self.viewers.insert(entry.viewer, viewer);
        std::mem::take(&mut self.text)
    }

    pub(super) fn finish(mut self) -> String {
        self.header(Size::default());
        self.text
    }
}

impl Viewer {
    /// A viewer could send harmless input, see to it that it does not arrive, and then send other input at the same
    /// offset. So input counts as a repeat only if it is the same.
    fn input(&mut self, offset: u64, data: &[u8]) -> String {
        let flow = &mut self.flows[0];
        let behind = usize::try_from(flow.next.wrapping_sub(offset)).ok();
        let earlier = behind.and_then(|behind| self.unconfirmed.len().checked_sub(behind));
        if !earlier.is_some_and(|from| self.unconfirmed.range(from..).zip(data).all(|(one, other)| one == other)) {
            flow.next = offset;
            self.unconfirmed.clear();
        }
        self.unconfirmed.extend(data.iter().skip(usize::try_from(flow.next - offset).unwrap_or(usize::MAX)));
        self.unconfirmed.drain(..self.unconfirmed.len().saturating_sub(berth_proto::wire::STDIN_WINDOW));
        flow.text(offset, data)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repeats_vanish_but_changed_input_does_not() {
        let mut viewer = Viewer::default();
        let sent: [(u64, &[u8]); 5] = [(0, b"ls \xc3"), (4, b"\xa9"), (1, b"s \xc3\xa9\r"), (0, b"rm"), (2, b" x")];
        assert_eq!(sent.map(|(offset, data)| viewer.input(offset, data)), ["ls ", "é", "\r", "rm", " x"]);
    }
}
