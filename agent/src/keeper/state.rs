//! All that the keeper holds. It is handed over whole in an upgrade, so a change to any type in it is a change of the
//! handover format: add fields only with a default.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use berth_proto::config::Config;
use berth_proto::units::Time;
use berth_proto::wire::ending::Cause;
use berth_proto::wire::{ExitCode, SandboxKey, Usage};
use berth_proto::{files, ids};
use serde::{Deserialize, Serialize};

use crate::link::TerminalKey;
use crate::registry::{Registry, ending};
use crate::sandbox::build::Build;
use crate::sandbox::cgroup::Cgroup;
use crate::sandbox::members::Member;
use crate::sandbox::porter::Porter;
use crate::sandbox::program::{Ends, Heritage, USUAL_DESCRIPTORS};
use crate::sandbox::{Entrance, Footprint};
use crate::sys::fd::Fd;
use crate::sys::process::{Child, ProcessId};

/// Of the handover format.
pub(super) const VERSION: u32 = 1;
const FOOTPRINT_VERSION: u32 = 1;
const FOOTPRINTS: &str = "sandboxes";

#[derive(Serialize, Deserialize)]
pub(super) struct State {
    pub(super) registry: Registry,
    #[serde(with = "crate::pairs")]
    pub(super) sandboxes: BTreeMap<SandboxKey, Sandbox>,
    #[serde(with = "crate::pairs")]
    pub(super) terminals: BTreeMap<TerminalKey, Terminal>,
    #[serde(with = "crate::pairs")]
    pub(super) roles: BTreeMap<ProcessId, Role>,
    #[serde(default, with = "crate::pairs")]
    pub(super) errands: BTreeMap<u64, super::slurm::Errand>,
    /// It has seen a sandbox to its end.
    #[serde(default)]
    pub(super) has_served: bool,
    /// The agent's own, above every sandbox's.
    pub(super) cgroup: Cgroup,
    pub(super) heritage: Heritage,
    /// The path that the agent was started by, where an upgrade looks.
    pub(super) binary: PathBuf,
    /// Names this agent's cgroups and directories among those of others on the machine.
    label: String,
    lock: Fd,
    /// How many copies have gone to systemd's descriptor store.
    #[serde(default)]
    pub(super) copies: u64,
    /// Those of `children` that an earlier keeper started.
    #[serde(default)]
    pub(super) strays: BTreeSet<ProcessId>,
    #[serde(default)]
    pub(super) was_restarted: bool,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub(super) enum Role {
    Builder(SandboxKey),
    Dismantler(SandboxKey),
    /// With its job, or `SALVAGE`.
    Porter(SandboxKey, u64),
    Program(TerminalKey),
    /// One of Slurm's commands.
    Errand(u64),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Sandbox {
    pub(super) footprint: Footprint,
    pub(super) build: Option<Build>,
    pub(super) entrance: Option<Entrance>,
    pub(super) dismantler: Option<Child>,
    pub(super) porters: BTreeMap<u64, Porter>,
    /// Its files have been seen to, and may go.
    pub(super) is_saved: bool,
    /// During a checkpoint, the programs that have yet to end.
    pub(super) checkpointing: Option<Vec<Member>>,
    pub(super) wishes: Wishes,
    /// Dismantling that failed is not tried again before this.
    pub(super) retry_at: Time,
    pub(super) is_being_killed: bool,
    /// Stopped, and yet to get their SIGTERM.
    pub(super) wrappers: Vec<Member>,
    pub(super) terminals_opened: u64,
    /// Viewers' tasks that run.
    pub(super) tasks: u32,
    pub(super) memory_limit: u64,
    /// The count of kills for want of memory, and when it last rose.
    pub(super) oom_kills: (u64, Time),
    /// Read just before the cgroup goes.
    pub(super) last_usage: Option<Usage>,
}

/// What the controller wants to hear of a sandbox's terminals.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Wishes {
    pub(super) log_limit: u64,
    pub(super) screens: bool,
    pub(super) activity: bool,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) enum Purpose {
    Viewer(u64),
    /// A viewer's SSH connection. It keeps its session going, but never ends it.
    Login(u64),
    /// A viewer's connection to a port, which has no bearing on its session.
    Port(u64),
    /// A program of an SSH connection, which counts in its place.
    Channel(u64),
    /// These are jobs, each with its id.
    Task(u64),
    Step(u64),
    Check(u64),
}

#[derive(Serialize, Deserialize)]
pub(super) struct Terminal {
    pub(super) command: String,
    pub(super) pipes: bool,
    pub(super) purpose: Purpose,
    /// The program or its shepherd, until it has ended.
    pub(super) child: Option<Child>,
    /// The ring and the agent's ends, until the mux closes the terminal.
    pub(super) open: Option<(Fd, Ends)>,
    pub(super) exit: Option<ExitCode>,
    /// The viewers may know `exit`.
    pub(super) is_released: bool,
    /// The program ended before the sandbox began to stop, so why that stopped is no news to its viewers.
    pub(super) ended_first: bool,
}

impl Sandbox {
    /// Those that work on the sandbox from outside.
    pub(super) fn children(&self) -> impl Iterator<Item = &Child> {
        let porters = self.porters.values().map(|porter| &porter.child);
        self.build.iter().map(|build| &build.child).chain(&self.dismantler).chain(porters)
    }

    pub(super) fn new(footprint: Footprint, memory_limit: u64) -> Self {
        Self {
            footprint,
            build: None,
            entrance: None,
            dismantler: None,
            porters: BTreeMap::new(),
            is_saved: false,
            checkpointing: None,
            wishes: Wishes::default(),
            retry_at: Time(0),
            is_being_killed: false,
            wrappers: Vec::new(),
            terminals_opened: 0,
            tasks: 0,
            memory_limit,
            oom_kills: (0, Time(0)),
            last_usage: None,
        }
    }
}

pub(super) fn terminals_of(sandbox: SandboxKey) -> std::ops::RangeInclusive<TerminalKey> {
    TerminalKey { sandbox, number: 0 }..=TerminalKey { sandbox, number: u64::MAX }
}

fn own_binary() -> Result<PathBuf> {
    std::path::absolute(rustix::param::linux_execfn().to_str()?).context("cannot find the agent's own binary")
}

impl State {
    pub(super) fn new(node: &str, state_dir: &Path, config: &Config) -> Result<Self> {
        let lock = Fd::new(files::lock(state_dir, "agent")?);
        let (binary, mut descriptors) = (own_binary()?, files::raise_descriptor_limit().current);
        // The unit's limit is for the descriptor store's sake, and not meant for users.
        if std::env::var_os("NOTIFY_SOCKET").is_some() {
            descriptors = descriptors.min(Some(USUAL_DESCRIPTORS));
        }
        let berth = binary.parent().filter(|directory| directory.join("berth").is_file()).map(Into::into);
        let label = format!("berth-{node}-{}", ids::hex(&ids::sha256(state_dir.as_os_str().as_encoded_bytes())[..4]));
        Ok(Self {
            registry: Registry::new(node.into()),
            sandboxes: BTreeMap::new(),
            terminals: BTreeMap::new(),
            roles: BTreeMap::new(),
            errands: BTreeMap::new(),
            has_served: false,
            cgroup: Cgroup::for_agent(&label, config.agent.sandbox_unit.as_deref())?,
            heritage: Heritage { descriptors, berth },
            binary,
            label,
            lock,
            copies: 0,
            strays: BTreeSet::new(),
            was_restarted: false,
        })
    }

    /// Renews what belongs to a process, and so did not come with a state from the descriptor store.
    pub(super) fn claim(&mut self) -> Result<()> {
        self.binary = own_binary()?;
        rustix::fs::fcntl_lock(&self.lock, rustix::fs::FlockOperation::NonBlockingLockExclusive)
            .context("another agent is using the state directory: stop it")
    }

    pub(super) fn children(&self) -> impl Iterator<Item = &Child> {
        let helpers = self
            .sandboxes
            .values()
            .flat_map(Sandbox::children)
            .chain(self.errands.values().map(|errand| &errand.child));
        helpers.chain(self.terminals.values().filter_map(|terminal| terminal.child.as_ref()))
    }

    pub(super) fn footprint(&self, key: SandboxKey, limits_cpus: bool, config: &Config) -> Footprint {
        let directory = config.node.scratch.join(format!("{}-{key}", self.label));
        Footprint { key, directory, cgroup: self.cgroup.child(&key.to_string(), limits_cpus) }
    }

    /// Ends the sandboxes that an earlier keeper recorded and did not see to their end.
    pub(super) fn adopt_leftovers(&mut self, config: &Config, state_dir: &Path) -> Result<()> {
        files::make_dir(&state_dir.join(FOOTPRINTS))?;
        for entry in fs::read_dir(state_dir.join(FOOTPRINTS))? {
            let entry = entry?;
            let Some(key) = entry.file_name().to_str().and_then(SandboxKey::parse) else { continue };
            if self.sandboxes.contains_key(&key) {
                continue;
            }
            // After a power cut the record may be empty, but its name tells enough.
            let recorded = files::load(&entry.path(), FOOTPRINT_VERSION).ok().flatten();
            let footprint = recorded.unwrap_or_else(|| self.footprint(key, true, config));
            self.sandboxes.insert(key, Sandbox::new(footprint, 0));
            let why = ending(Cause::Lost, "its agent died, or its node was rebooted", Time::now());
            self.registry.abandon(key, config.reconcile.grace, why, Time::now());
        }
        Ok(())
    }
}

fn record_path(state_dir: &Path, key: SandboxKey) -> PathBuf {
    state_dir.join(FOOTPRINTS).join(key.to_string())
}

/// Written before anything of the sandbox exists.
pub(super) fn record(state_dir: &Path, footprint: &Footprint) -> Result<()> {
    let path = record_path(state_dir, footprint.key);
    fs::write(&path, files::to_versioned(FOOTPRINT_VERSION, footprint)?)
        .with_context(|| format!("cannot write {}", path.display()))
}

pub(super) fn erase_record(state_dir: &Path, key: SandboxKey) {
    let _ = fs::remove_file(record_path(state_dir, key));
}
