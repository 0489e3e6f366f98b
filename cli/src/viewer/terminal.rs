//! Joins the local terminal to a remote one, and leaves it as it was found, whichever way that ends.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use berth_proto::wire::leave::How;
use berth_proto::wire::{Channel, Open, Opened, Repaint, Size, Termios};
use berth_screen::Screen;
use rustix::process::Signal;
use rustix::stdio::{stdin, stdout};
use rustix::termios::{self, OptionalActions};

use super::escape::{Escape, EscapeKey, Scanner};
use super::remote::{Event, Remote};
use super::signals::{self, Signals, exit_code_for};
use super::stdio::{Input, Output};
use crate::FAILURE;
use crate::client::Client;
use crate::output::{message, say};

/// The variables that describe the local terminal.
const DESCRIBING: [&str; 2] = ["TERM", "COLORTERM"];
/// How long a notice is drawn again over a full-screen program that keeps drawing.
const NOTICE_TIME: Duration = Duration::from_secs(5);
/// A screen that takes nothing for this long is not waited for.
const STALL: Duration = Duration::from_secs(1);
const CTRL_C: u8 = 3;

/// The local terminal's own modes, put back when this is dropped.
struct Modes(Option<termios::Termios>);

impl Modes {
    fn set_raw(&self, is_raw: bool) {
        if let Some(mut modes) = self.0.clone() {
            if is_raw {
                modes.make_raw();
            }
            let _ = termios::tcsetattr(stdin(), OptionalActions::Now, &modes);
        }
    }
}

impl Drop for Modes {
    fn drop(&mut self) {
        self.set_raw(false);
    }
}

enum End {
    Exited { code: u8, reason: String },
    Left(How, u8),
}

struct Viewer {
    remote: Remote,
    output: Output,
    screen: Screen,
    modes: Modes,
    session: u64,
    is_read_only: bool,
    is_open: bool,
    is_kept: bool,
    /// The line that is shown over the screen, while one is.
    banner: Option<String>,
    banner_until: Instant,
    escape: EscapeKey,
    scanner: Scanner,
    typed: Vec<u8>,
}

fn local_size() -> Size {
    Size::of(stdin()).or_else(|| Size::of(stdout())).unwrap_or_default()
}

fn cells(size: Size) -> berth_screen::Size {
    let (rows, cols) = size.cells();
    berth_screen::Size { rows, cols }
}

fn describe_terminal(open: &mut Open) -> Modes {
    let (modes, program) = (termios::tcgetattr(stdin()).ok(), open.program.get_or_insert_default());
    program.termios = modes.as_ref().map(Termios::capture);
    program.variables.extend(DESCRIBING.iter().filter_map(|&name| Some((name.into(), std::env::var(name).ok()?))));
    open.size = Some(local_size());
    Modes(modes)
}

/// Starts a program on a kept terminal, for a later `berth attach`.
pub(crate) async fn start_unwatched(client: &Arc<Client>, mut open: Open) -> Result<()> {
    describe_terminal(&mut open).0.take();
    let mut remote = Remote::new(client, Open { keep: true, ..open }, true, Duration::ZERO);
    remote.next().await?;
    remote.leave(How::Detach).await;
    Ok(())
}

/// Returns the exit code.
pub(crate) async fn run(client: &Arc<Client>, mut open: Open, escape: EscapeKey, mut signals: Signals) -> Result<u8> {
    let modes = describe_terminal(&mut open);
    let (output, escape) = (Output::open(stdout())?, if modes.0.is_some() { escape } else { EscapeKey::NONE });
    let mut viewer = Viewer {
        screen: Screen::new(cells(local_size())),
        session: open.session,
        is_read_only: open.read_only,
        is_kept: false,
        remote: Remote::new(client, open, true, Duration::MAX),
        output,
        modes,
        is_open: false,
        banner: None,
        banner_until: Instant::now(),
        escape,
        scanner: Scanner::new(escape),
        typed: Vec::new(),
    };
    let end = viewer.serve(&mut signals).await;
    viewer.finish(end, &mut signals).await
}

impl Viewer {
    async fn serve(&mut self, signals: &mut Signals) -> Result<End> {
        let is_terminal = self.modes.0.is_some();
        let (mut input, mut has_input) = (Input::open(is_terminal)?, true);
        loop {
            let has_room = if is_terminal { self.remote.has_room_for_keys() } else { self.remote.has_room() };
            let end = tokio::select! {
                biased;
                signal = signals.next() => self.signalled(signal).await,
                typed = input.read(), if has_input && self.is_open && has_room => {
                    has_input = !typed.is_empty();
                    if has_input || !is_terminal { self.typed(typed) } else { Some(End::Left(How::Close, exit_code_for(Signal::HUP))) }
                }
                written = self.output.progress() => self.written(written),
                event = self.remote.next() => self.received(event?),
            };
            if let Some(end) = end {
                return Ok(end);
            }
        }
    }

    fn written(&mut self, result: std::io::Result<()>) -> Option<End> {
        self.remote.shown(Channel::Stdout, self.output.backlog());
        result.err().map(|_| End::Left(How::Close, exit_code_for(Signal::PIPE)))
    }

    /// Draws something of berth's own, if there is a screen to draw on. A failure shows with the next output.
    fn draw(&mut self, bytes: Vec<u8>) {
        if !bytes.is_empty() && self.output.is_terminal() {
            let _ = self.output.write(bytes);
        }
    }

    fn set_banner(&mut self, text: Option<String>) {
        let bytes = match &text {
            Some(text) => self.screen.show_banner(text),
            None => self.screen.hide_banner(),
        };
        self.banner = text;
        self.draw(bytes);
    }

    /// A full-screen program gets a banner, which the next key takes away; else the words go into the flow.
    fn tell(&mut self, text: &str) {
        if !self.output.is_terminal() {
            return say(text);
        }
        if self.screen.alternate_screen() || !self.remote.is_up() {
            return self.set_banner(Some(message(text)));
        }
        let line = format!("{}{}\r\n", if self.screen.at_line_start() { "" } else { "\r\n" }, message(text));
        self.screen.shown(line.as_bytes());
        self.draw(line.into());
    }

    fn received(&mut self, event: Event) -> Option<End> {
        let written = match event {
            Event::Output(_, bytes) => {
                let banner = self.banner.clone().inspect(|_| self.set_banner(None));
                self.screen.shown(&bytes);
                let written = self.output.write(bytes);
                banner.into_iter().for_each(|banner| self.keep_banner(banner));
                written
            }
            Event::Repaint(repaint) => self.repaint(&repaint, false),
            Event::Opened(opened) => self.opened(&opened),
            Event::Notice(text) => {
                self.tell(&text);
                self.banner_until = Instant::now() + NOTICE_TIME;
                Ok(())
            }
            Event::Reconnecting => {
                let leave = self.escape.name().map(|key| format!(" Enter {key}. gives up.")).unwrap_or_default();
                self.tell(&format!("Link lost, reconnecting...{leave}"));
                Ok(())
            }
            Event::Room => Ok(()),
            Event::Exit(exit) => {
                return Some(End::Exited { code: exit.code.try_into().unwrap_or(FAILURE), reason: exit.reason });
            }
        };
        self.written(written)
    }

    fn keep_banner(&mut self, banner: String) {
        if self.screen.alternate_screen() && Instant::now() < self.banner_until {
            self.set_banner(Some(banner));
        }
    }

    fn opened(&mut self, opened: &Opened) -> std::io::Result<()> {
        if !std::mem::replace(&mut self.is_open, true) {
            self.modes.set_raw(true);
        }
        self.set_banner(None);
        self.is_kept = opened.kept;
        if opened.forgotten && !self.is_read_only {
            self.tell("Reconnected after a long absence. What was typed meanwhile is dropped.");
        }
        opened.repaint.as_ref().map_or(Ok(()), |repaint| self.repaint(repaint, true))
    }

    fn repaint(&mut self, repaint: &Repaint, scrollback: bool) -> std::io::Result<()> {
        self.set_banner(None);
        self.output.write(self.screen.repaint(&repaint.history, cells(repaint.size.unwrap_or_default()), scrollback))
    }

    fn typed(&mut self, mut typed: &[u8]) -> Option<End> {
        if self.banner.is_some() && self.remote.is_up() {
            self.set_banner(None);
        }
        loop {
            self.typed.clear();
            let escape = self.scanner.scan(&mut typed, &mut self.typed);
            if !self.is_read_only {
                self.remote.input(&self.typed);
            } else if self.typed.contains(&CTRL_C) {
                return Some(End::Left(How::Close, 0));
            }
            match escape? {
                Escape::HangUp => return Some(End::Left(How::HangUp, exit_code_for(Signal::HUP))),
                Escape::Detach => return Some(End::Left(How::Detach, 0)),
                Escape::Help => {
                    let key = self.escape.name().unwrap_or_default();
                    self.tell(&format!(
                        "After Enter: {key}. hang up, {key}d detach and keep, {key}{key} type {key}, {key}? help"
                    ));
                }
            }
        }
    }

    /// Gives the terminal back to the local shell until this process is continued.
    async fn suspend(&mut self) {
        let (history, written_at) = self.screen.history();
        let undo = self.screen.leave();
        self.draw(undo);
        self.output.drain(STALL).await;
        self.modes.set_raw(false);
        signals::suspend();
        self.modes.set_raw(self.is_open);
        if self.is_open {
            self.screen.resize(cells(local_size()));
            let screen = self.screen.repaint(&history, written_at, false);
            self.draw(screen);
        }
    }

    async fn signalled(&mut self, signal: Signal) -> Option<End> {
        match signal {
            Signal::WINCH => {}
            Signal::TSTP => self.suspend().await,
            fatal => return Some(End::Left(How::Close, exit_code_for(fatal))),
        }
        self.remote.resize(local_size());
        self.screen.resize(cells(local_size()));
        self.set_banner(self.banner.clone());
        None
    }

    async fn finish(mut self, end: Result<End>, signals: &mut Signals) -> Result<u8> {
        let id = self.session;
        // The program's last words are waited for. A viewer that leaves does not wait for a screen that has stalled,
        // but it skips nothing either: `screen` knows what to undo only after all that it has been told of.
        let has_last_words = !matches!(end, Ok(End::Left(..))) && self.output.backlog() > 0;
        let (code, words) = match end {
            Ok(End::Exited { code, reason }) => {
                self.remote.flush().await;
                (Ok(code), Some(reason).filter(|reason| !reason.is_empty()))
            }
            Ok(End::Left(how, code)) => {
                let is_confirmed = self.remote.leave(how).await;
                let words = match how {
                    _ if self.is_read_only || how == How::Close => None,
                    _ if !is_confirmed && self.is_kept => {
                        Some(format!("Left without a link. The terminal is kept: `berth attach {id}` returns to it."))
                    }
                    _ if !is_confirmed => Some("Left without a link. The terminal will be hung up.".into()),
                    How::Detach => Some(format!("Detached. `berth attach {id}` returns to this terminal.")),
                    _ => Some("Hung up.".into()),
                };
                (Ok(code), words)
            }
            Err(error) => (Err(error), None),
        };
        let mut last = self.screen.leave();
        if self.is_open && (words.is_some() || code.is_err()) && !self.screen.at_line_start() {
            last.extend(b"\r\n");
        }
        self.draw(last);
        let patience = if has_last_words { Duration::MAX } else { STALL };
        tokio::select! {
            biased;
            () = self.output.drain(patience) => {}
            _ = signals.next_fatal() => {}
        }
        drop(self.modes);
        words.into_iter().for_each(say);
        code
    }
}
