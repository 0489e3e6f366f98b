//! A cluster on this machine: `berth up`, `down` and `status`.

use std::net::{Ipv4Addr, SocketAddr, TcpListener, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use berth_proto::api::{self, Call, Filter, NodeAction, NodeState, Page};
use berth_proto::config::{Config, DEFAULT_VCLUSTER};
use berth_proto::units::{Ports, Span, Time};
use berth_proto::{files, quic};
use rustix::process::{PidfdFlags, Signal};
use serde::{Deserialize, Serialize};
use serde_json::json;

use crate::arguments::Up;
use crate::client::Client;
use crate::commands::sessions;
use crate::credentials::Credentials;
use crate::output::{Output, align, or_dash, remark, say};

const VERSION: u32 = 1;
const START_TIMEOUT: Duration = Duration::from_secs(60);
/// Below the ports that the kernel hands out, one of which could take this one while the controller is down.
const PORTS: std::ops::Range<u16> = 20_000..32_000;

/// What `up` was asked for. `down` forgets all but the port.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
struct Plan {
    port: u16,
    /// Where `controller.listen` has been set.
    listen: Option<SocketAddr>,
    nodes: u32,
    slurm: bool,
    config: Option<PathBuf>,
    set: Vec<String>,
    labels: Vec<String>,
}

impl Plan {
    fn is_up(&self) -> bool {
        self.nodes > 0 || self.slurm
    }
}

struct Local {
    home: PathBuf,
    plan: Plan,
}

/// A daemon that this command has started.
struct Started {
    child: Child,
    log: PathBuf,
    /// The log's length before.
    from: usize,
}

impl Started {
    fn check(&mut self) -> Result<()> {
        if self.child.try_wait()?.is_none() {
            return Ok(());
        }
        let log = std::fs::read(&self.log)?;
        let said = String::from_utf8_lossy(log.get(self.from..).unwrap_or_default()).into_owned();
        bail!(
            "{} (from {})",
            said.lines().last().unwrap_or("a daemon has died").trim_start_matches("[berth] "),
            self.log.display()
        )
    }
}

fn free_port() -> Result<u16> {
    let is_free = |port: &u16| {
        UdpSocket::bind((Ipv4Addr::LOCALHOST, *port)).is_ok() && TcpListener::bind((Ipv4Addr::LOCALHOST, *port)).is_ok()
    };
    (0..1000)
        .map(|_| fastrand::u16(PORTS))
        .find(is_free)
        .context("there is no free port on 127.0.0.1: is the loopback interface up?")
}

/// Puts each `KEY=VALUE` of `new` in the place of one with the same key.
fn merge(old: &mut Vec<String>, new: &[String]) {
    for item in new {
        match old.iter_mut().find(|old| old.split('=').next() == item.split('=').next()) {
            Some(old) => old.clone_from(item),
            None => old.push(item.clone()),
        }
    }
}

impl Local {
    fn load() -> Result<Self> {
        let home = files::home()?;
        Ok(Self { plan: files::load(&home.join("local.json"), VERSION)?.unwrap_or_default(), home })
    }

    /// Lets one `up` or `down` run at a time.
    fn lock() -> Result<std::fs::File> {
        files::make_dir(&files::home()?)?;
        let lock = files::open_private(&files::home()?.join("local.lock"))?;
        lock.lock()?;
        Ok(lock)
    }

    fn save(&self) -> Result<()> {
        files::save(&self.home.join("local.json"), VERSION, &self.plan)
    }

    fn nodes(&self) -> impl Iterator<Item = (String, PathBuf)> {
        (1..=self.plan.nodes).map(|number| format!("n{number}")).map(|name| (name.clone(), self.node_dir(&name)))
    }

    fn node_dir(&self, name: &str) -> PathBuf {
        self.home.join("nodes").join(name)
    }

    fn address(&self) -> String {
        let own = self.plan.listen.filter(|listen| !listen.ip().is_unspecified());
        own.unwrap_or((Ipv4Addr::LOCALHOST, self.plan.listen.map_or(self.plan.port, |listen| listen.port())).into())
            .to_string()
    }

    /// Compute nodes have to reach it, unless they are said to be this machine.
    fn listen(&self) -> Result<String> {
        if let Some(listen) = self.plan.listen {
            return Ok(listen.to_string());
        }
        let is_far = self.plan.slurm && self.config()?.slurm.address.is_none_or(|host| !host.starts_with("127.0.0.1"));
        Ok(if is_far { format!("0.0.0.0:{}", self.plan.port) } else { self.address() })
    }

    fn socket(&self) -> PathBuf {
        self.home.join(files::LOGIN_SOCKET)
    }

    fn config(&self) -> Result<Config> {
        Config::load(self.plan.config.as_deref(), &self.plan.set).map_err(anyhow::Error::msg)
    }

    fn amend(&mut self, wanted: &Up) -> Result<()> {
        let plan = &mut self.plan;
        plan.slurm |= wanted.slurm;
        plan.nodes = plan.nodes.max(wanted.nodes.unwrap_or((!plan.slurm).into()));
        if wanted.slurm {
            let has_sbatch = |path| std::env::split_paths(&path).any(|directory| directory.join("sbatch").is_file());
            ensure!(
                std::env::var_os("PATH").is_some_and(has_sbatch),
                "there is no sbatch on PATH: run this on a login node"
            );
            merge(&mut plan.set, &[format!("vcluster.{DEFAULT_VCLUSTER}.backend=slurm")]);
        }
        plan.config = wanted.source.config.as_deref().map(std::path::absolute).transpose()?.or(plan.config.take());
        merge(&mut plan.set, &wanted.source.set);
        merge(&mut plan.labels, &wanted.label);
        for label in &self.plan.labels {
            let node = label
                .split_once(':')
                .filter(|(_, label)| label.contains('='))
                .with_context(|| format!("--label {label}: write it as NODE:KEY=VALUE"))?
                .0;
            ensure!(
                self.nodes().any(|(name, _)| name == node),
                "--label {label}: there is no node {node}; see --nodes"
            );
        }
        if self.plan.port == 0 {
            self.plan.port = free_port()?;
        }
        let listen = self.config()?.controller.listen;
        let is_set = listen != Config::default().controller.listen
            || self.plan.set.iter().any(|setting| setting.starts_with("controller.listen="));
        if is_set && files::lock_holder(&self.home).is_none() {
            self.plan.listen = quic::resolve(&listen).map_err(anyhow::Error::msg)?.first().copied();
            ensure!(
                self.plan.listen.is_some_and(|listen| listen.port() > 0),
                "controller.listen needs a port other than 0"
            );
        }
        Ok(())
    }

    fn start(&self, daemon: &str, state_dir: &Path, adjust: impl FnOnce(&mut Command)) -> Result<Started> {
        files::make_dir(state_dir)?;
        let log = state_dir.join(format!("{daemon}.log"));
        let file = files::open_private(&log)?;
        let from = file.metadata()?.len().try_into()?;
        let mut command = Command::new(std::env::current_exe()?);
        command
            .args([daemon, "--state-dir"])
            .arg(state_dir)
            .current_dir("/")
            .env_remove("BERTH_TOKEN")
            .env_remove("BERTH_JOIN_TOKEN");
        for name in berth_proto::systemd::VARIABLES {
            command.env_remove(name);
        }
        command.args(self.plan.config.iter().flat_map(|config| ["--config".as_ref(), config.as_os_str()]));
        command.args(self.plan.set.iter().flat_map(|setting| ["--set", setting]));
        adjust(command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(file));
        Ok(Started {
            child: berth_agent::as_daemon(&mut command)
                .spawn()
                .with_context(|| format!("cannot start the {daemon}"))?,
            log,
            from,
        })
    }

    fn start_agent(&self, name: &str, join_token: Option<&str>) -> Result<Started> {
        let allowed = [self.config()?.policy.allow_uids, vec![rustix::process::geteuid().as_raw()]].concat();
        let labels = self.plan.labels.iter().filter_map(|label| label.strip_prefix(name)?.strip_prefix(':'));
        let (Ports { first, last }, place) =
            (self.config()?.node.ports, self.nodes().take_while(|(other, _)| other != name).count());
        let share = (last - first + 1) / self.plan.nodes.max(8).next_power_of_two().try_into().unwrap_or(u16::MAX);
        let start = first + share * u16::try_from(place)?;
        let pool = if share < 16 { Ports { first, last } } else { Ports { first: start, last: start + share - 1 } };
        self.start("agent", &self.node_dir(name), |command| {
            command.args([
                "--name",
                name,
                "--controller",
                &self.address(),
                "--set",
                &format!("policy.allow_uids={allowed:?}"),
            ]);
            // These nodes share the machine's ports.
            command.args(["--set", &format!("node.ports={pool}")]);
            command
                .args(labels.flat_map(|label| ["--label", label]))
                .envs(join_token.map(|token| ("BERTH_JOIN_TOKEN", token)));
        })
    }

    /// Starts what is missing, and says whether anything was.
    async fn start_missing(&self) -> Result<bool> {
        let (began, admin, mut started) = (Time::now(), Client::at_socket(self.socket()), Vec::new());
        if files::lock_holder(&self.home).is_none() {
            let listen = self.listen()?;
            started.push(self.start("controller", &self.home, |command| _ = command.args(["--listen", &listen]))?);
        }
        let list = async || admin.call::<Page<api::Node>>(&Call::Nodes).await.ok().map(|page| page.items);
        let known = wait("the controller", &mut started, list).await?;
        for node in known
            .iter()
            .filter(|node| self.node_dir(&node.name).exists() && self.nodes().all(|(name, _)| name != node.name))
        {
            admin.call::<api::Node>(&Call::Node { name: node.name.clone(), action: NodeAction::Remove }).await?;
        }
        let missing: Vec<_> = self
            .nodes()
            .filter(|(_, directory)| files::lock_holder(directory).is_none())
            .map(|(name, _)| name)
            .collect();
        if !missing.is_empty() {
            let made: api::Token = admin.call(&Call::JoinToken { node: None, lifetime: Span::minutes(2) }).await?;
            for name in &missing {
                started.push(self.start_agent(name, made.token.as_deref())?);
            }
        }
        let is_ready = |node: &api::Node| {
            !matches!(node.state, NodeState::Away | NodeState::Lost)
                && (node.connected_at >= Some(began) || !missing.contains(&node.name))
        };
        let all_ready = |nodes: &Vec<api::Node>| {
            self.nodes().all(|(name, _)| nodes.iter().any(|node| node.name == name && is_ready(node)))
        };
        wait("the nodes", &mut started, async || list().await.filter(all_ready)).await?;
        Ok(!started.is_empty())
    }

    /// A login to another cluster is left alone.
    async fn client(&self) -> Result<Client> {
        let is_ours = |stored: &Credentials| stored.socket == Some(self.socket());
        Client::new(match Credentials::load()? {
            Some(stored) if is_ours(&stored) && stored.url == self.address() => stored,
            Some(stored) if !is_ours(&stored) => {
                say(format_args!(
                    "You stay logged in to {}; `berth login` switches to the cluster on this machine.",
                    stored.url
                ));
                Credentials { socket: None, ..Credentials::obtain(&self.socket()).await? }
            }
            _ => Credentials::renew(&self.socket()).await?,
        })
    }
}

async fn wait<T, F: Future<Output = Option<T>>>(
    what: &str,
    started: &mut [Started],
    look: impl Fn() -> F,
) -> Result<T> {
    let began = Instant::now();
    loop {
        if let Some(found) = look().await {
            return Ok(found);
        }
        started.iter_mut().try_for_each(Started::check)?;
        ensure!(
            began.elapsed() < START_TIMEOUT,
            "{what} did not come up in a minute: see the logs in {}",
            files::home()?.display()
        );
        tokio::time::sleep((began.elapsed() / 10).clamp(Duration::from_millis(2), Duration::from_millis(100))).await;
    }
}

pub(crate) async fn up(wanted: &Up) -> Result<Client> {
    let (_lock, mut local) = (Local::lock()?, Local::load()?);
    let before = local.plan.clone();
    local.amend(wanted)?;
    if local.plan != before {
        local.save()?;
        let (config, set) = (&local.plan.config, &local.plan.set);
        let relabels = |name: String| {
            wanted.label.iter().any(|label| !before.labels.contains(label) && label.starts_with(&format!("{name}:")))
        };
        let is_changed = (config, set) != (&before.config, &before.set)
            || local.nodes().take(before.nodes as usize).any(|(name, _)| relabels(name));
        if is_changed && before.is_up() {
            say(
                "Daemons that already run keep their settings: for the new ones, run `berth down` first, which ends every session.",
            );
        }
    }
    if local.start_missing().await? {
        let nodes: Vec<_> =
            local.nodes().map(|(name, _)| name).chain(local.plan.slurm.then(|| "Slurm's nodes".into())).collect();
        remark(format_args!("A cluster runs on this machine, with {}. `berth down` stops it.", nodes.join(", ")));
    }
    local.client().await
}

/// Sends SIGTERM to whoever holds each state directory, and waits for them all to end.
fn stop(state_dirs: impl Iterator<Item = PathBuf>) {
    use rustix::event::{PollFd, PollFlags, poll};
    let signalled = state_dirs.filter_map(|directory| {
        let pid = files::lock_holder(&directory).filter(|pid| !pid.is_init())?;
        let pidfd = rustix::process::pidfd_open(pid, PidfdFlags::empty())
            .ok()
            .filter(|_| files::lock_holder(&directory) == Some(pid))?;
        [Signal::TERM, Signal::CONT]
            .into_iter()
            .try_for_each(|signal| rustix::process::pidfd_send_signal(&pidfd, signal))
            .ok()?;
        Some(pidfd)
    });
    for pidfd in signalled.collect::<Vec<_>>() {
        let _ = rustix::io::retry_on_intr(|| poll(&mut [PollFd::new(&pidfd, PollFlags::IN)], None));
    }
}

pub(crate) async fn down() -> Result<()> {
    if !Local::load()?.plan.is_up() {
        remark("No cluster runs on this machine.");
        return Ok(());
    }
    let (_lock, mut local) = (Local::lock()?, Local::load()?);
    // Only a running agent cleans up after a dead one, and only a running controller records the end.
    match local.start_missing().await {
        Ok(_) => {
            let admin = Client::at_socket(local.socket());
            let ids: Vec<_> = sessions::fetch(&admin, Filter { live: true, ..Filter::default() })
                .await?
                .iter()
                .map(|session| session.id)
                .collect();
            if !ids.is_empty() {
                remark(format_args!(
                    "Cancelling the sessions that are left ({}), paused and reserved ones too.",
                    ids.len()
                ));
            }
            sessions::cancel(&admin, &ids, true).await?;
        }
        Err(error) => say(format_args!("Sessions are ended without the controller: {error:#}")),
    }
    stop(local.nodes().map(|(_, directory)| directory));
    stop([local.home.clone()].into_iter());
    local.plan = Plan { port: local.plan.port, ..Plan::default() };
    local.save()
}

pub(crate) fn status(output: Output) -> Result<()> {
    let local = Local::load()?;
    ensure!(
        local.plan.is_up(),
        "`berth up` has started no cluster on this machine; for the one that you are logged in to, see `berth nodes`"
    );
    let holder = |directory: &Path| files::lock_holder(directory).map(|pid| pid.as_raw_pid());
    let (controller, url) = (holder(&local.home), format!("http://{}", local.address()));
    let agents = local
        .nodes()
        .map(|(name, directory)| (name, holder(&directory), holder(&directory).and(berth_agent::mux_pid(&directory))));
    let agents: Vec<_> = agents.collect();
    let listed: Vec<_> =
        agents.iter().map(|(node, keeper, mux)| json!({"node": node, "keeper_pid": keeper, "mux_pid": mux})).collect();
    output.print(&json!({"controller": {"pid": controller, "url": url}, "agents": listed}), || {
        let row = |name: &str, pid: Option<i32>, more| {
            vec![name.into(), pid.map_or("not running: `berth up` starts it".into(), |pid| format!("pid {pid}")), more]
        };
        let agents = agents.iter().map(|(name, keeper, mux)| row(name, *keeper, format!("mux {}", or_dash(*mux))));
        align([row("controller", controller, url.clone())].into_iter().chain(agents))
    })
}
