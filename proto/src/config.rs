//! The daemons' configuration. One file may serve both: each reads the keys that concern it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::document::{self, Document, list, optional_scalar, scalar_map};
use crate::units::{ByteSize, Ports, Span, Walltime};
use crate::{hostlist, ids, words};

pub const DEFAULT_VCLUSTER: &str = "interactive";

/// Defines a table of the file, each key with its default.
macro_rules! table {
    ($(#[$doc:meta])* $name:ident { $($(#[$attribute:meta])* $key:ident: $type:ty = $default:expr,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
        #[serde(default)]
        pub struct $name {
            $($(#[$attribute])* pub $key: $type,)*
        }

        impl Default for $name {
            fn default() -> Self {
                Self { $($key: $default,)* }
            }
        }
    };
}

table!(Config {
    #[serde(deserialize_with = "list")]
    admins: Vec<String> = Vec::new(),
    controller: Controller = Controller::default(),
    agent: Agent = Agent::default(),
    node: Node = Node::default(),
    timeouts: Timeouts = Timeouts::default(),
    reconcile: Reconcile = Reconcile::default(),
    store: Store = Store::default(),
    storage: Storage = Storage::default(),
    http: Http = Http::default(),
    policy: Policy = Policy::default(),
    limits: Limits = Limits::default(),
    uenv: Uenv = Uenv::default(),
    slurm: Slurm = Slurm::default(),
    vcluster: BTreeMap<String, Vcluster> = BTreeMap::new(),
    tenant: BTreeMap<String, Tenant> = BTreeMap::new(),
    events: Events = Events::default(),
    webhook: BTreeMap<String, Webhook> = BTreeMap::new(),
});

table!(Controller {
    listen: String = format!("127.0.0.1:{}", crate::quic::DEFAULT_PORT),
    state_dir: Option<PathBuf> = None,
    /// For logs, recordings and the default storage, if not the state directory. Several controllers need the same.
    shared_dir: Option<PathBuf> = None,
    /// Where other controllers reach this one, if not at `listen` or by the host's name.
    advertise: Option<String> = None,
    /// Of all controllers, for those who log in on this one's machine.
    #[serde(deserialize_with = "list")]
    addresses: Vec<String> = Vec::new(),
    certificate_lifetime: Span = Span::minutes(90 * 24 * 60),
});

table!(Agent {
    controller: Option<String> = None,
    state_dir: Option<PathBuf> = None,
    mux_user: Option<String> = None,
    /// A delegated systemd unit in the agent's slice, whose cgroup holds the sandboxes.
    sandbox_unit: Option<String> = None,
});

table!(Node {
    #[serde(deserialize_with = "optional_scalar")]
    name: Option<String> = None,
    #[serde(deserialize_with = "scalar_map")]
    labels: BTreeMap<String, String> = BTreeMap::new(),
    cpus: Option<u32> = None,
    memory: Option<ByteSize> = None,
    gpus: Option<Vec<PathBuf>> = None,
    scratch: PathBuf = "/var/tmp".into(),
    ring: ByteSize = ByteSize(4 << 20),
    /// For templates' named ports.
    ports: Ports = Ports { first: 18_000, last: 18_999 },
});

table!(Timeouts {
    keepalive: Span = Span::seconds(30),
    disconnect: Span = Span::seconds(90),
    idle_warning: Span = Span::minutes(30),
    grace: Span = Span::seconds(30),
    node_lost: Span = Span::seconds(90),
    checkpoint: Span = Span::minutes(10),
    /// For a node to collect and grade on, and for an outside grader.
    grading: Span = Span::minutes(60),
});

words!(Orphans { Kill = "kill", Report = "report" });

table!(Reconcile {
    grace: Span = Span::seconds(5),
    ack_timeout: Span = Span::seconds(30),
    interval: Span = Span::minutes(1),
    orphans: Orphans = Orphans::Kill,
});

table!(Store {
    url: Option<String> = None,
    /// How long a leader may be silent before another controller takes its place.
    lease: Span = Span::seconds(3),
});

table!(Storage { url: Option<String> = None, });

table!(Http {
    /// The site's certificate chain and its key, as PEM.
    certificate: Option<PathBuf> = None,
    key: Option<PathBuf> = None,
    /// More names and addresses for the built-in certificate.
    #[serde(deserialize_with = "list")]
    names: Vec<String> = Vec::new(),
    /// Addresses that may speak plain HTTP, having ended TLS themselves.
    #[serde(deserialize_with = "list")]
    proxies: Vec<std::net::IpAddr> = Vec::new(),
    /// Where browsers find the page, if that is not the controller's own address.
    public_url: Option<String> = None,
});

table!(Policy {
    min_uid: u32 = 1000,
    #[serde(deserialize_with = "list")]
    allow_uids: Vec<u32> = Vec::new(),
    #[serde(deserialize_with = "list")]
    mount_points: Vec<PathBuf> = vec!["/user-environment".into(), "/user-tools".into()],
    max_pids: u32 = 16_384,
    /// The first of 500 uids without a name, as which warm setup and grading run.
    service_uid: u32 = 60_600,
    /// On a login node: run Slurm's commands as the users that the controller names.
    slurm_commands: bool = false,
    /// A file in /etc/pam.d, whose account and session modules a root agent runs for each sandbox.
    pam_service: Option<String> = None,
});

table!(Limits {
    terminals_per_user: u32 = 2500,
    sessions_per_user: u32 = 2500,
    log: ByteSize = ByteSize(1 << 20),
    outputs: ByteSize = ByteSize(100 << 30),
    recording: ByteSize = ByteSize(10 << 30),
    workspace: ByteSize = ByteSize(100 << 30),
    evidence: ByteSize = ByteSize(64 << 20),
    /// How long an ended session's log, outputs, snapshots and evidence are kept.
    retention: Span = Span::minutes(30 * 24 * 60),
    /// For those who are neither admins nor in a tenant that has its own.
    max_class: u8 = 0,
    token_lifetime: Span = Span::minutes(30 * 24 * 60),
});

table!(Uenv {
    #[serde(deserialize_with = "list")]
    repositories: Vec<PathBuf> = Vec::new(),
    system: Option<String> = None,
    allowed_signers: Option<PathBuf> = None,
});

table!(Slurm {
    /// Where compute nodes reach the controller: a host, with or without a port.
    address: Option<String> = None,
    /// `berth` or `berth-agent`, as compute nodes see it.
    agent: Option<PathBuf> = None,
    /// Their agents run Slurm's commands as each owner. With none, the controller runs them as itself.
    #[serde(deserialize_with = "list")]
    login_nodes: Vec<String> = Vec::new(),
    poll: Span = Span::seconds(10),
    /// For a running job's agents to come.
    arrival: Span = Span::minutes(5),
    /// For a session's files to be stored, between its grace period and the job's time limit.
    handover: Span = Span::seconds(30),
    /// Where the agents' log goes, as a pattern for sbatch.
    output: String = "/dev/null".into(),
    #[serde(deserialize_with = "list")]
    sbatch_options: Vec<String> = Vec::new(),
});

words!(Backend { Builtin = "builtin", Slurm = "slurm" });

table!(Vcluster {
    backend: Backend = Backend::Builtin,
    /// Host lists; none means every node.
    #[serde(deserialize_with = "list")]
    nodes: Vec<String> = Vec::new(),
    exclusive: bool = false,
    sensitive: bool = false,
    /// None means anybody.
    #[serde(deserialize_with = "list")]
    tenants: Vec<String> = Vec::new(),
    default_walltime: Walltime = Walltime::Bounded(Span::minutes(4 * 60)),
    max_walltime: Walltime = Walltime::Unbounded,
    max_nodes: Option<u32> = None,
    max_active: Option<u32> = None,
    idle_pause: Option<Span> = None,
    /// For /bin/sh, as the controller's account.
    provision: Option<String> = None,
    /// With the backend `slurm`.
    partition: Option<String> = None,
    qos: Option<String> = None,
});

table!(Tenant {
    #[serde(deserialize_with = "list")]
    users: Vec<String> = Vec::new(),
    max_class: Option<u8> = None,
});

table!(Events {
    /// Who, besides admins, may post events.
    #[serde(deserialize_with = "list")]
    senders: Vec<String> = Vec::new(),
});

table!(Webhook {
    url: String = String::new(),
    secret: Option<String> = None,
    secret_file: Option<PathBuf> = None,
});

impl Vcluster {
    fn check_backend(&self) -> Result<(), &'static str> {
        let is_builtin =
            self.sensitive || !self.nodes.is_empty() || self.max_active.is_some() || self.provision.is_some();
        match self.backend {
            Backend::Slurm if is_builtin => {
                Err("nodes, sensitive, max_active and provision do not go with the backend slurm: leave them out")
            }
            Backend::Builtin if self.partition.is_some() || self.qos.is_some() => {
                Err("partition and qos are Slurm's: set backend = \"slurm\", or leave them out")
            }
            _ => Ok(()),
        }
    }
}

impl Timeouts {
    /// How often the controller and an agent hear from each other: well within both limits that silence counts against.
    pub fn heartbeat(&self) -> Span {
        Span((self.disconnect.min(self.node_lost).0 / 6).clamp(50, 2000))
    }

    /// `keepalive`, or less where that would leave a viewer fewer than three tries.
    pub fn viewer_keepalive(&self) -> Span {
        self.keepalive.min(Span(self.disconnect.0 / 3))
    }
}

/// The flags by which a daemon is configured.
#[derive(Clone, Default, clap::Args)]
pub struct Source {
    /// A TOML file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Sets one key of the configuration, such as timeouts.grace=10s
    #[arg(long, value_name = "KEY=VALUE")]
    pub set: Vec<String>,
}

impl Source {
    pub fn load(&self) -> anyhow::Result<Config> {
        Config::load(self.config.as_deref(), &self.set).map_err(anyhow::Error::msg)
    }
}

impl Document for Config {
    fn outline() -> Value {
        let mut outline = json!(Self::default());
        outline["vcluster"] = json!({"*": Vcluster::default()});
        // Counts that have no default.
        outline["node"]["cpus"] = json!(0);
        outline["vcluster"]["*"]["max_nodes"] = json!(0);
        outline["vcluster"]["*"]["max_active"] = json!(0);
        outline["tenant"] = json!({"*": Tenant { max_class: Some(0), ..Tenant::default() }});
        outline["webhook"] = json!({"*": Webhook::default()});
        outline
    }
}

impl Config {
    /// Reads `file`, then each `KEY=VALUE` of `settings` on top of it.
    pub fn load(file: Option<&Path>, settings: &[String]) -> Result<Self, String> {
        let mut merged = json!({});
        if let Some(file) = file {
            let text = document::read_text(file)?;
            let checked = document::parse_toml(&text).and_then(Self::checked);
            merged = checked.map_err(|why| format!("{}: {why}", file.display()))?;
        }
        for setting in settings {
            let checked = parse_setting(setting).and_then(Self::checked);
            merge(&mut merged, checked.map_err(|why| format!("--set {setting:.80}: {why}"))?);
        }
        let mut config = Self::from_document(merged)?;
        config.vcluster.entry(DEFAULT_VCLUSTER.into()).or_default();
        config.validate()?;
        Ok(config)
    }

    fn checked(value: Value) -> Result<Value, String> {
        Self::from_document(value.clone())?;
        Self::spell_keys(value)
    }

    fn validate(&self) -> Result<(), String> {
        for (key, span) in [
            ("timeouts.keepalive", self.timeouts.keepalive),
            ("timeouts.disconnect", self.timeouts.disconnect),
            ("timeouts.node_lost", self.timeouts.node_lost),
            ("reconcile.ack_timeout", self.reconcile.ack_timeout),
            ("reconcile.interval", self.reconcile.interval),
            ("slurm.poll", self.slurm.poll),
        ] {
            if span < Span(100) {
                return Err(format!("{key} is {span}: it must be 100ms or more"));
            }
        }
        if !(Span::seconds(3)..=Span::minutes(3650 * 24 * 60)).contains(&self.controller.certificate_lifetime) {
            return Err("controller.certificate_lifetime must be between 3s and 3650d".into());
        }
        if !(256 << 10..=64 << 20).contains(&self.node.ring.0) {
            return Err(format!("node.ring is {}: it must be between 256K and 64M", self.node.ring));
        }
        if self.store.lease < Span::seconds(2) {
            return Err(format!("store.lease is {}: it must be 2s or more", self.store.lease));
        }
        if self.limits.log > ByteSize(64 << 20) {
            return Err(format!("limits.log is {}: it must be 64M or less", self.limits.log));
        }
        if self.http.certificate.is_some() != self.http.key.is_some() {
            return Err("http.certificate and http.key go together".into());
        }
        let scratch = &self.node.scratch;
        if scratch.is_relative() || scratch.starts_with("/tmp") || scratch.starts_with("/dev/shm") {
            return Err(
                "node.scratch must be an absolute path outside /tmp and /dev/shm, which sessions replace".into()
            );
        }
        for (name, vcluster) in &self.vcluster {
            ids::check_name("vcluster", name)?;
            if vcluster.max_active == Some(0) || vcluster.idle_pause == Some(Span(0)) {
                return Err(format!(
                    "vcluster.{name}: max_active and idle_pause must be above 0; to have none, leave the key out"
                ));
            }
            vcluster.check_backend().map_err(|why| format!("vcluster.{name}: {why}"))?;
            for list in &vcluster.nodes {
                hostlist::expand(list).map_err(|why| format!("vcluster.{name}.nodes: {why}"))?;
            }
        }
        Ok(())
    }
}

/// The value is TOML if it reads as such, and else plain text, so that a shell needs no quotes around `30s`.
fn parse_setting(setting: &str) -> Result<Value, String> {
    let (key, text) = setting.split_once('=').ok_or("write it as KEY=VALUE")?;
    let parsed = document::parse_toml(&format!("value = {text}")).map(|mut table| table["value"].take());
    // TOML takes 12:00:00 for a time of day.
    let value = parsed.ok().filter(|value| !value.is_object() || text.trim().starts_with('{'));
    let value = value.unwrap_or_else(|| text.into());
    Ok(key.trim().rsplitn(4, '.').fold(value, |inner, part| json!({part: inner})))
}

fn merge(base: &mut Value, over: Value) {
    match (base, over) {
        (Value::Object(base), Value::Object(over)) => {
            over.into_iter().for_each(|(key, value)| merge(base.entry(key).or_insert(Value::Null), value));
        }
        (base, over) => *base = over,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(text: &str, settings: &[&str]) -> Result<Config, String> {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        Config::load(Some(file.path()), &settings.iter().map(ToString::to_string).collect::<Vec<_>>())
    }

    #[test]
    fn settings_override_the_file_in_any_letter_case() {
        let text = "[Timeouts]\nGRACE = '5s'\nnode-lost = '1m'\n[vcluster.GPU]\nnodes = 'n[1-2]'";
        let settings = ["timeouts.grace=2s", "reconcile.orphans=Report", "vcluster.GPU.max_walltime=12:00:00"];
        let config = load(text, &settings).unwrap();
        assert_eq!((config.timeouts.grace, config.timeouts.node_lost), (Span::seconds(2), Span::minutes(1)));
        assert_eq!(config.reconcile.orphans, Orphans::Report);
        assert_eq!(config.vcluster["GPU"].nodes, ["n[1-2]"]);
        assert_eq!(config.vcluster["GPU"].max_walltime, Walltime::Bounded(Span::minutes(720)));
    }

    #[test]
    fn errors_name_the_key_and_the_nearest_known_one() {
        for (text, wanted) in [
            ("[timeouts]\ngrase = '5s'", "unknown key `timeouts.grase`: the nearest known one is `timeouts.grace`"),
            ("[timeout]\ngrace = '5s'", "the nearest known one is `timeouts.grace`"),
            ("min_uid = 5", "the nearest known one is `policy.min_uid`"),
            ("[vcluster.a]\nexlusive = true", "`vcluster.a.exclusive`"),
            ("[timeouts]\ngrace = 5", "timeouts.grace: \"5\" is no duration"),
            ("[timeouts]\ngrace = '1s'\nGrace = '2s'", "given twice"),
            ("\n[timeouts", "line 2"),
        ] {
            let error = load(text, &[]).unwrap_err();
            assert!(error.contains(wanted), "{error}");
        }
    }
}
