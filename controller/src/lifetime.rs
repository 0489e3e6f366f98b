//! The controller as a daemon: its signals, what it tells systemd, and reloading, in which it executes the binary on
//! disk. Nothing is handed over: all is in the store, and agents and viewers come back by themselves.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use berth_proto::systemd::Manager;
use tokio::signal::unix::{Signal, SignalKind, signal};
use tracing::{error, info};

const TRIAL: &str = "BERTH_CONTROLLER_TRIAL";
const TRIAL_PASSED: &str = "berth controller: configuration accepted";
/// Well below the watchdog's limit, since it is not fed meanwhile.
const TRIAL_TIMEOUT: Duration = Duration::from_secs(10);

pub(crate) struct Lifetime {
    manager: Manager,
    /// The path that the controller was started by.
    binary: PathBuf,
    terminate: Signal,
    interrupt: Signal,
    hang_up: Signal,
    is_reloading: bool,
}

/// Whether this process was started only to show that it can read the configuration, which it then says.
pub(crate) fn pass_if_trial() -> bool {
    std::env::var_os(TRIAL).inspect(|_| println!("{TRIAL_PASSED}")).is_some()
}

impl Lifetime {
    pub(crate) fn new() -> Result<Self> {
        Ok(Self {
            manager: Manager::find(),
            binary: std::path::absolute(rustix::param::linux_execfn().to_str()?)?,
            terminate: signal(SignalKind::terminate())?,
            interrupt: signal(SignalKind::interrupt())?,
            hang_up: signal(SignalKind::hangup())?,
            is_reloading: false,
        })
    }

    /// Says that the controller is ready, and returns when it is to stop or reload.
    pub(crate) async fn run(&mut self) {
        self.manager.ready(concat!("Release ", env!("CARGO_PKG_VERSION")));
        while !self.is_reloading {
            let feeding = self.manager.next_feeding();
            tokio::select! {
                _ = self.terminate.recv() => return self.manager.stopping(),
                _ = self.interrupt.recv() => return self.manager.stopping(),
                _ = self.hang_up.recv() => self.begin_reload().await,
                Some(()) = futures_util::future::OptionFuture::from(feeding.map(|at| tokio::time::sleep_until(at.into()))) => self.manager.feed_watchdog(),
            }
        }
    }

    async fn begin_reload(&mut self) {
        self.manager.reloading();
        match self.try_successor().await {
            Ok(()) => self.is_reloading = true,
            Err(error) => {
                let error =
                    format!("{} was not started, and the old controller runs on: {error:#}", self.binary.display());
                error!(error, "upgrade_failed");
                self.manager.ready(&error);
            }
        }
    }

    fn successor(&self) -> Command {
        let mut command = Command::new(&self.binary);
        command.args(std::env::args_os().skip(1));
        command
    }

    async fn try_successor(&self) -> Result<()> {
        let mut command = tokio::process::Command::from(self.successor());
        let trial = command.env(TRIAL, "1").stdin(Stdio::null()).kill_on_drop(true).output();
        let output = tokio::time::timeout(TRIAL_TIMEOUT, trial).await.context("its trial run hangs")??;
        let said = String::from_utf8_lossy(&output.stderr);
        let said = said.lines().next().unwrap_or("it is not berth").trim_start_matches("[berth] ");
        ensure!(output.stdout.starts_with(TRIAL_PASSED.as_bytes()), "its trial run failed: {said:.1000}");
        Ok(())
    }

    /// Once the controller has stopped: executes its successor, if it is to have one.
    pub(crate) fn finish(self) -> Result<()> {
        if !self.is_reloading {
            return Ok(());
        }
        info!("upgrading");
        Err(self.successor().exec()).with_context(|| format!("cannot run {}: start it again", self.binary.display()))
    }
}
