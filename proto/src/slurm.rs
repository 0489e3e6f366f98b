//! How one of Slurm's commands is run, by the controller and by a login node's agent alike.

use std::process::{Command, Output};
use std::time::Duration;

use crate::wire::{SlurmCommand, SlurmResult};

/// What finds Slurm. Anything else, such as `SBATCH_*` or `SQUEUE_*`, would change what its commands do.
const INHERITED: [&str; 7] = ["PATH", "HOME", "USER", "LOGNAME", "LD_LIBRARY_PATH", "SLURM_CONF", "SLURM_CONF_SERVER"];

impl SlurmCommand {
    pub const PATIENCE: Duration = Duration::from_secs(60);

    pub fn program(&self) -> &str {
        self.argv.first().map_or("", String::as_str)
    }

    pub fn prepare(&self) -> Command {
        let mut command = Command::new(self.program());
        command.args(self.argv.iter().skip(1)).current_dir("/").env_clear();
        command.envs(INHERITED.into_iter().filter_map(|name| Some((name, std::env::var_os(name)?))));
        // Only here, or it would reach the job, and the user's own squeue.
        command.envs((self.program() == "squeue").then_some(("SLURM_TIME_FORMAT", "%s")));
        command
    }

    pub fn not_run(&self, why: impl std::fmt::Display) -> SlurmResult {
        let errors = format!("{} cannot be run: {why:#}", self.program());
        SlurmResult { exit_code: Some(127), errors, output: String::new() }
    }
}

impl From<Output> for SlurmResult {
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        Self { exit_code: status.code(), output: text(&stdout), errors: text(&stderr) }
    }
}
