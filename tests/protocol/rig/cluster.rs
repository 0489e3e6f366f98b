//! The daemons, in a home of their own.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use rustix::event::{PollFd, PollFlags, poll};
use rustix::process::{PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;

pub(crate) struct Cluster {
    home: tempfile::TempDir,
}

impl Cluster {
    pub(crate) fn up() -> Self {
        let cluster = Self { home: tempfile::tempdir().unwrap() };
        cluster.berth(&["up", "--set", "timeouts.grace=1s"]);
        cluster
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.home.path().join(name)
    }

    pub(crate) fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_berth"));
        command.env_clear().envs(std::env::var_os("PATH").map(|path| ("PATH", path)));
        command.args(arguments).env("BERTH_HOME", self.home.path()).stdin(Stdio::null());
        command
    }

    pub(crate) fn berth(&self, arguments: &[&str]) -> String {
        let output = self.command(arguments).output().unwrap();
        assert!(output.status.success(), "berth {arguments:?}: {}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// What one of berth's versioned files holds.
    pub(crate) fn stored(&self, name: &str) -> Value {
        berth_proto::files::load(&self.path(name), u32::MAX).unwrap().unwrap()
    }

    /// SIGKILL. Returns once it is dead.
    pub(crate) fn kill_controller(&self) {
        let pid = berth_proto::files::lock_holder(self.home.path()).filter(|pid| !pid.is_init()).unwrap();
        let pidfd = pidfd_open(pid, PidfdFlags::empty()).unwrap();
        pidfd_send_signal(&pidfd, Signal::KILL).unwrap();
        rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], None)).unwrap();
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        let _ = self.command(&["down"]).output();
    }
}
