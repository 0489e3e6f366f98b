//! The signals that a viewer acts on, as one queue.

use rustix::process::Signal;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;

const CAUGHT: [Signal; 10] = [
    Signal::ALARM,
    Signal::XCPU,
    Signal::HUP,
    Signal::INT,
    Signal::QUIT,
    Signal::TERM,
    Signal::USR1,
    Signal::USR2,
    Signal::TSTP,
    Signal::WINCH,
];

pub(crate) struct Signals(mpsc::UnboundedReceiver<Signal>);

pub(crate) fn exit_code_for(signal: Signal) -> u8 {
    u8::try_from(128 + signal.as_raw()).unwrap_or(crate::FAILURE)
}

/// Whether this process was started by nohup.
fn ignores_hang_ups() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let mask = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    mask.is_some_and(|mask| mask & 1 != 0)
}

/// Stops this process until it is continued, as SIGTSTP would have.
pub(super) fn suspend() {
    let _ = rustix::process::kill_process(rustix::process::getpid(), Signal::STOP);
}

impl Signals {
    pub(crate) fn catch() -> std::io::Result<Self> {
        let (sender, receiver) = mpsc::unbounded_channel();
        for caught in CAUGHT.into_iter().filter(|&caught| caught != Signal::HUP || !ignores_hang_ups()) {
            let (sender, mut arrivals) = (sender.clone(), signal(SignalKind::from_raw(caught.as_raw()))?);
            tokio::spawn(async move { while arrivals.recv().await.is_some() && sender.send(caught).is_ok() {} });
        }
        Ok(Self(receiver))
    }

    pub(super) async fn next(&mut self) -> Signal {
        self.0.recv().await.unwrap_or(Signal::TERM)
    }

    /// The next one that would have ended the process.
    pub(crate) async fn next_fatal(&mut self) -> Signal {
        loop {
            match self.next().await {
                Signal::WINCH => {}
                Signal::TSTP => suspend(),
                fatal => return fatal,
            }
        }
    }
}
