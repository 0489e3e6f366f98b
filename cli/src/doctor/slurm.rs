//! Checks Slurm, by its own commands.

use std::process::Stdio;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use berth_proto::config::Config;

use super::{Check, Finding};

const PATIENCE: Duration = Duration::from_secs(10);

fn is_on_path(name: &str) -> bool {
    let path = std::env::var_os("PATH").unwrap_or_default();
    std::env::split_paths(&path).any(|directory| directory.join(name).is_file())
}

async fn partitions() -> Result<Vec<String>> {
    let mut sinfo = tokio::process::Command::new("sinfo");
    let running = sinfo.args(["--noheader", "--format=%R"]).stdin(Stdio::null()).kill_on_drop(true).output();
    let output = tokio::time::timeout(PATIENCE, running).await.ok().context("it does not answer")??;
    ensure!(output.status.success(), "{:.300}", String::from_utf8_lossy(&output.stderr).trim());
    Ok(String::from_utf8_lossy(&output.stdout).split_whitespace().map(Into::into).collect())
}

pub(super) async fn examine(configs: &[Config]) -> Finding {
    let check = Check("slurm");
    let mut vclusters = configs.iter().flat_map(|config| config.vcluster.values());
    let is_needed = vclusters.any(|vcluster| vcluster.backend.word() == "slurm");
    let trouble = |detail: String, remedy| match is_needed {
        true => check.failed(detail, remedy),
        false => check.warning(detail, remedy),
    };
    let install = "install Slurm's client commands, or load their module";
    match ["sinfo", "sbatch"].map(is_on_path) {
        [false, false] if !is_needed => check.skipped("it is not on PATH, and no vcluster needs it"),
        [false, _] => trouble("sinfo is not on PATH".into(), install),
        [_, false] => trouble("sbatch is not on PATH".into(), install),
        _ => match partitions().await {
            Ok(names) if names.is_empty() => trouble("sinfo shows no partition".into(), "define one in slurm.conf"),
            Ok(names) => check.ok(format_args!("partitions: {}", names.join(", "))),
            Err(error) => trouble(format!("sinfo: {error:#}"), "see `scontrol ping`, slurm.conf and munge"),
        },
    }
}
