//! `berth doctor`: checks what commonly fails, and says how to mend it.

mod cluster;
mod machine;
mod slurm;

use std::fmt::Display;
use std::path::{Path, PathBuf};

use anyhow::Result;
use berth_proto::api::Page;
use berth_proto::config::{Config, Source};
use berth_proto::words;
use serde::Serialize;

use crate::output::{Output, align};

/// Those of the packages.
const USUAL_FILES: [&str; 2] = ["/etc/berth/agent.toml", "/etc/berth/controller.toml"];

#[derive(clap::Args)]
#[command(after_help = "Examples:\n  berth doctor\n  sudo berth doctor --config /etc/berth/agent.toml -o json")]
pub(crate) struct Options {
    #[command(flatten)]
    source: Source,
    #[command(flatten)]
    output: Output,
}

words!(Verdict { Ok = "ok", Skipped = "skipped", Warning = "warning", Failed = "failed" });

#[derive(Serialize)]
struct Finding {
    check: &'static str,
    verdict: Verdict,
    detail: String,
    remedy: Option<String>,
}

/// Names a check, and makes its findings.
#[derive(Clone, Copy)]
struct Check(&'static str);

impl Check {
    fn ok(self, detail: impl Display) -> Finding {
        Finding { check: self.0, verdict: Verdict::Ok, detail: format!("{detail:#}"), remedy: None }
    }

    fn skipped(self, why: impl Display) -> Finding {
        Finding { verdict: Verdict::Skipped, ..self.ok(why) }
    }

    /// berth works, but less well.
    fn warning(self, detail: impl Display, remedy: impl Display) -> Finding {
        Finding { verdict: Verdict::Warning, remedy: Some(remedy.to_string()), ..self.ok(detail) }
    }

    fn failed(self, detail: impl Display, remedy: impl Display) -> Finding {
        Finding { verdict: Verdict::Failed, ..self.warning(detail, remedy) }
    }
}

/// The configurations that can be read.
fn configurations(source: &Source, findings: &mut Vec<Finding>) -> Vec<Config> {
    let check = Check("configuration");
    let usual = USUAL_FILES.iter().map(PathBuf::from).filter(|file| std::fs::File::open(file).is_ok());
    let mut files: Vec<_> = source.config.clone().map_or_else(|| usual.map(Some).collect(), |file| vec![Some(file)]);
    if files.is_empty() {
        files.push(None);
    }
    let mut configs = Vec::new();
    for file in files {
        match Config::load(file.as_deref(), &source.set) {
            Ok(config) => {
                findings.push(check.ok(file.as_deref().unwrap_or(Path::new("no file")).display()));
                configs.push(config);
            }
            Err(why) => findings.push(check.failed(why, "correct it: a daemon neither starts nor reloads with it")),
        }
    }
    configs
}

fn for_people(findings: &[Finding]) -> String {
    align(findings.iter().flat_map(|Finding { check, verdict, detail, remedy }| {
        let remedy = remedy.iter().map(|remedy| vec![String::new(), String::new(), format!("To mend: {remedy}")]);
        [vec![verdict.to_string(), (*check).into(), detail.clone()]].into_iter().chain(remedy)
    }))
}

/// Returns the exit code: 1 if a check has failed.
pub(crate) fn run(options: &Options) -> Result<u8> {
    let mut findings = Vec::new();
    let configs = configurations(&options.source, &mut findings);
    // These fork, and so come before any thread.
    let local = machine::examine(&configs);
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    findings.extend(runtime.block_on(cluster::examine(&configs)));
    findings.extend(local);
    findings.push(runtime.block_on(slurm::examine(&configs)));
    runtime.shutdown_background();
    let page = Page { items: findings, next: None };
    options.output.print(&page, || for_people(&page.items))?;
    Ok(page.items.iter().any(|finding| finding.verdict == Verdict::Failed).into())
}
