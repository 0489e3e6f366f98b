//! The environment of a session's programs: the caller's, but for what belongs to the node.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use berth_proto::wire::Sandbox;

use super::Footprint;
use super::account::Account;

const GPU_VARIABLES: [&str; 2] = ["CUDA_VISIBLE_DEVICES", "ROCR_VISIBLE_DEVICES"];

/// Taken from the agent's own environment, never from the caller's.
pub(super) fn is_the_nodes(name: &str) -> bool {
    let other_gpu_variables = ["HIP_VISIBLE_DEVICES", "GPU_DEVICE_ORDINAL", "ZE_AFFINITY_MASK"];
    name.starts_with("SLURM_")
        || name == "SLURMD_NODENAME"
        || GPU_VARIABLES.contains(&name)
        || other_gpu_variables.contains(&name)
}

/// Whether a caller's variable comes along. Those that describe the caller's own terminal or mounts would mislead.
pub(super) fn comes_along(name: &str) -> bool {
    const ACCOUNT: [&str; 4] = ["HOME", "USER", "LOGNAME", "SHELL"];
    const LOCAL: [&str; 9] =
        ["TMUX", "TMUX_PANE", "STY", "SSH_TTY", "LINES", "COLUMNS", "HOSTNAME", "UENV_MOUNT_LIST", "UENV_VIEW"];
    const BERTH: [&str; 11] = [
        "TOKEN",
        "JOIN_TOKEN",
        "SESSION_ID",
        "NODE",
        "NODELIST",
        "NODE_RANK",
        "SCRATCH",
        "SOCKET",
        "GPUS",
        "OUTPUTS",
        "WORKSPACE",
    ];
    let is_berths = name.strip_prefix("BERTH_").is_some_and(|rest| BERTH.contains(&rest));
    !(is_berths || is_the_nodes(name) || ACCOUNT.contains(&name) || LOCAL.contains(&name))
}

pub(super) fn of_session(
    spec: &Sandbox,
    footprint: &Footprint,
    account: &Account,
    node: &str,
    has_gpus: bool,
) -> BTreeMap<String, String> {
    let mut variables = spec.variables.clone();
    variables.retain(|name, _| comes_along(name));
    let own =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    variables.extend(own.filter(|(name, _)| is_the_nodes(name)));
    variables.entry("PATH".into()).or_insert_with(|| "/usr/local/bin:/usr/bin:/bin".into());
    let text = |path: &Path| path.to_string_lossy().into_owned();
    let mut set = |name: &str, value| variables.insert(name.into(), value);
    set("HOME", text(&account.home));
    set("USER", account.name.clone());
    set("LOGNAME", account.name.clone());
    set("SHELL", text(&account.shell));
    set("BERTH_SESSION_ID", footprint.key.session.to_string());
    set("BERTH_NODE", berth_proto::ids::host_of(node).into());
    set("BERTH_NODELIST", spec.nodes.join(","));
    set("BERTH_NODE_RANK", spec.rank.to_string());
    for name in ["scratch", "outputs", "workspace", "socket"] {
        set(&format!("BERTH_{}", name.to_uppercase()), text(&footprint.directory.join(name)));
    }
    if has_gpus {
        set("BERTH_GPUS", spec.gpus.iter().map(u32::to_string).collect::<Vec<_>>().join(","));
        // The drivers number the GPUs that they can open from 0, and the others are closed off.
        for name in GPU_VARIABLES {
            set(name, (0..spec.gpus.len()).map(|index| index.to_string()).collect::<Vec<_>>().join(","));
        }
    }
    variables
}

/// Mends what names something that the node lacks. It looks at the user's paths, so it runs as the user.
pub(super) fn fit_to_node(variables: &mut BTreeMap<String, String>, on_terminal: bool, berth: Option<&Path>) {
    for name in ["TMPDIR", "XDG_RUNTIME_DIR"] {
        if variables.get(name).is_some_and(|path| !Path::new(path).is_dir()) {
            variables.remove(name);
        }
    }
    if on_terminal && !has_terminfo(variables) {
        variables.insert("TERM".into(), "xterm-256color".into());
    }
    if let (Some(path), Some(berth)) = (variables.get_mut("PATH"), berth.and_then(Path::to_str))
        && !std::env::split_paths(&path).any(|directory| directory.join("berth").exists())
    {
        *path = format!("{path}:{berth}");
    }
}

fn has_terminfo(variables: &BTreeMap<String, String>) -> bool {
    let variable = |name| variables.get(name).map_or("", String::as_str);
    let term = variable("TERM");
    let Some(first) = term.chars().next().filter(|_| !term.contains('/')) else { return false };
    let system = ["/etc/terminfo", "/lib/terminfo", "/usr/share/terminfo", "/usr/lib/terminfo"];
    let listed =
        [variable("TERMINFO")].into_iter().chain(variable("TERMINFO_DIRS").split(':')).filter(|dir| !dir.is_empty());
    let mut places =
        system.into_iter().chain(listed).map(PathBuf::from).chain([Path::new(variable("HOME")).join(".terminfo")]);
    places.any(|place| {
        [first.to_string(), format!("{:x}", u32::from(first))].iter().any(|sub| place.join(sub).join(term).exists())
    })
}
