//! The command lines and scripts. A token travels only on standard input and in the environment, never as an argument.

use std::net::SocketAddr;

use anyhow::Result;
use berth_proto::config::Config;
use berth_proto::ids;
use berth_proto::token::Pin;
use berth_proto::units::Span;
use berth_proto::wire::SlurmCommand;

use super::answers::FORMAT;
use crate::cluster::{Stray, Submission};

/// These describe the agents' own step. Left in place, they would be the defaults of every srun in the session.
const STEP_VARIABLES: &str = "SLURM_NTASKS SLURM_NPROCS SLURM_NTASKS_PER_NODE SLURM_CPU_BIND SLURM_CPU_BIND_LIST \
    SLURM_CPU_BIND_TYPE SLURM_CPU_BIND_VERBOSE SLURM_DISTRIBUTION SLURM_MPI_TYPE SLURM_OVERLAP SLURM_WHOLE \
    SLURM_KILL_BAD_EXIT SLURM_UMASK SLURM_EXPORT_ENV";

/// What all of a cluster's jobs have in common.
pub(crate) struct Site {
    /// By this name one squeue finds them all, and none of another berth.
    pub(crate) job_name: String,
    /// The agent's command line, but for its name and its directory.
    agent: Vec<String>,
    scratch: String,
    output: String,
    options: Vec<String>,
}

fn quote(word: &str) -> String {
    format!("'{}'", word.replace('\'', r"'\''"))
}

fn command(user: &str, argv: impl IntoIterator<Item = impl Into<String>>, input: String) -> SlurmCommand {
    SlurmCommand { id: ids::random_id(), user: user.into(), argv: argv.into_iter().map(Into::into).collect(), input }
}

/// Slurm counts whole minutes.
fn time(limit: Option<Span>) -> String {
    limit.map_or("UNLIMITED".into(), |limit| limit.0.div_ceil(60_000).max(1).to_string())
}

pub(crate) fn set_limit(owner: &str, number: u64, limit: Option<Span>) -> SlurmCommand {
    let argv = ["scontrol", "update", &format!("JobId={number}"), &format!("TimeLimit={}", time(limit))];
    command(owner, argv, String::new())
}

fn resource_flags(Submission { request, walltime, nodes, .. }: &Submission) -> Vec<String> {
    let (resources, mut constraints) = (&request.resources, request.resources.constraints.clone());
    let gpu_type = (resources.gpus > 0).then(|| constraints.remove("gpu_type")).flatten();
    let gpu_type = gpu_type.map(|kind| format!("{kind}:")).unwrap_or_default();
    let features: Vec<_> =
        constraints.into_iter().map(|(key, value)| if value.is_empty() { key } else { value }).collect();
    let flags = [
        ("nodes", Some(nodes.to_string())),
        ("time", Some(time(*walltime))),
        ("partition", request.slurm.partition.clone()),
        ("account", request.tenant.clone()),
        ("qos", request.slurm.qos.clone()),
        ("reservation", request.slurm.reservation.clone()),
        ("constraint", (!features.is_empty()).then(|| features.join("&"))),
        ("cpus-per-task", (resources.cpus > 0).then(|| resources.cpus.to_string())),
        ("mem", resources.mem.map(|size| format!("{}M", size.0.div_ceil(1 << 20)))),
        ("gpus-per-node", (resources.gpus > 0).then(|| format!("{gpu_type}{}", resources.gpus))),
    ];
    let given = flags.into_iter().filter_map(|(name, value)| Some(format!("--{name}={}", value?)));
    given.chain(resources.exclusive.then(|| "--exclusive".into())).collect()
}

impl Site {
    pub(crate) fn new(config: &Config, pin: &Pin, listening: SocketAddr) -> Result<Self> {
        let own_host = || match listening.ip().is_unspecified() {
            true => rustix::system::uname().nodename().to_string_lossy().into_owned(),
            false => listening.to_string(),
        };
        let with_port = |host: &str| match host.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok()) {
            true => host.to_owned(),
            false => format!("{host}:{}", listening.port()),
        };
        let hosts = config.slurm.address.clone().unwrap_or_else(own_host);
        let address = hosts.split(',').map(str::trim).map(with_port).collect::<Vec<_>>().join(",");
        let binary = config.slurm.agent.clone().map_or_else(std::env::current_exe, Ok)?;
        let mut agent = vec![binary.to_string_lossy().into_owned()];
        agent.extend((!binary.ends_with("berth-agent")).then(|| "agent".into()));
        let scratch = config.node.scratch.to_string_lossy().into_owned();
        agent.extend([
            format!("--controller={address}"),
            format!("--set=node.scratch={scratch}"),
            format!("--set=node.ring={}", config.node.ring),
            format!("--set=policy.mount_points={:?}", config.policy.mount_points),
            // The GPUs, and the variables that name them, are Slurm's to give.
            "--set=node.gpus=[]".into(),
            "--set=policy.min_uid=0".into(),
        ]);
        let (output, options) = (config.slurm.output.clone(), config.slurm.sbatch_options.clone());
        Ok(Self { job_name: format!("berth-{}", ids::hex(&pin[..4])), agent, scratch, output, options })
    }

    /// What each node runs. The shell sits out Slurm's SIGTERM, to clean up after the agent.
    fn task(&self, mark: u64) -> String {
        let agent = self.agent.iter().map(|word| quote(word)).collect::<Vec<_>>().join(" ");
        let (scratch, name) = (quote(&self.scratch), ids::passing_name("$SLURMD_NODENAME", mark));
        format!(
            "unset {STEP_VARIABLES}; trap : TERM; state=$(mktemp -d {scratch}/berth-job-XXXXXXXX) || exit; \
             {agent} --name=\"{name}\" --state-dir=\"$state\"; code=$?; rm -rf \"$state\"; exit $code"
        )
    }

    /// One agent on each node, with all that the job has there. `--overlap` leaves the same to the session's own srun.
    fn step(&self, Submission { mark, nodes, .. }: &Submission, more: &str) -> String {
        format!(
            "srun {more} --job-name=berth --overlap --whole --nodes={nodes} --ntasks={nodes} --ntasks-per-node=1 \
             --cpu-bind=none --mpi=none --kill-on-bad-exit=0 --wait=0 --export=ALL --input=none /bin/sh -c {}",
            quote(&self.task(*mark))
        )
    }

    /// Prints the job's number.
    pub(crate) fn submit(&self, submission: &Submission, token: &str) -> SlurmCommand {
        let Submission { id, mark, owner, request, .. } = submission;
        let start = format!("#!/bin/sh\nexport BERTH_JOIN_TOKEN={}\n", quote(token));
        if let Some(job) = request.slurm.job {
            let step = self.step(submission, &format!("--jobid={job} --output={}", quote(&self.output)));
            return command(owner, ["sh"], format!("{start}setsid {step} </dev/null >/dev/null 2>&1 &\necho {job}\n"));
        }
        let own = [
            format!("--job-name={}", self.job_name),
            format!("--comment=berth-{id}-{mark:016x}"),
            format!("--output={}", self.output),
        ];
        let fixed = ["--parsable", "--no-requeue", "--export=ALL", "--chdir=/"].map(String::from);
        let argv = [&["sbatch".into()], &self.options[..], &resource_flags(submission), &own, &fixed].concat();
        command(owner, argv, format!("{start}exec {}\n", self.step(submission, "")))
    }

    /// The name makes sure that, whatever squeue seemed to say, no job is cancelled but one of the cluster's own.
    pub(crate) fn cancel(&self, Stray { owner, number }: &Stray) -> SlurmCommand {
        command(owner, ["scancel", &format!("--name={}", self.job_name), &number.to_string()], String::new())
    }

    /// Lists the jobs with these numbers or, without any, the cluster's own. It runs as nobody in particular.
    pub(crate) fn list(&self, numbers: &[u64]) -> SlurmCommand {
        let which = match numbers.first() {
            None => format!("--name={}", self.job_name),
            // Asked for a single job that it has forgotten, squeue fails as if it had no answer.
            Some(first) => numbers.iter().fold(format!("--jobs={first}"), |list, number| format!("{list},{number}")),
        };
        command("", ["squeue", "--noheader", "--all", "--states=all", FORMAT, &which], String::new())
    }
}

#[cfg(test)]
mod tests {
    use berth_proto::api::SessionRequest;
    use berth_proto::ids::SessionId;
    use serde_json::json;

    use super::*;

    #[test]
    fn a_request_becomes_flags_and_the_token_stays_out_of_them() {
        let request = SessionRequest::parse(json!({
            "tenant": "ml",
            "slurm": {"partition": "gpu", "qos": "debug", "reservation": "course"},
            "resources": {"cpus": 4, "mem": "2G", "gpus": 2, "exclusive": true,
                          "constraints": {"gpu_type": "a100", "ib": "", "arch": "zen4"}},
        }));
        let (request, walltime) = (request.unwrap(), Some(Span::seconds(90)));
        let submission = Submission { id: SessionId(7), mark: 1, owner: "ada".into(), request, walltime, nodes: 2 };
        let site = Site::new(&Config::default(), &[0; 32], "10.0.0.1:7411".parse().unwrap()).unwrap();
        let SlurmCommand { argv, input, .. } = site.submit(&submission, "SECRET");
        let wanted = "sbatch --nodes=2 --time=2 --partition=gpu --account=ml --qos=debug --reservation=course \
                      --constraint=zen4&ib --cpus-per-task=4 --mem=2048M --gpus-per-node=a100:2 --exclusive --job-name=";
        assert!(argv.join(" ").starts_with(wanted), "{argv:?}");
        assert!(!argv.concat().contains("SECRET") && input.matches("SECRET").count() == 1);
        assert!(input.contains("--controller=10.0.0.1:7411"));
    }
}
