//! Checks of what this machine lets an agent do.

use std::path::Path;

use berth_agent::probe::{self, Prospect};
use berth_proto::config::Config;
use berth_proto::quic::SOCKET_BUFFER;
use rustix::process::Resource;

use super::{Check, Finding};

/// For a session with one terminal: its socket and namespace, and a pidfd, a ring and a PTY.
const DESCRIPTORS_EACH: u64 = 5;

pub(super) fn examine(configs: &[Config]) -> Vec<Finding> {
    let terminals = configs.last().cloned().unwrap_or_default().limits.terminals_per_user.into();
    let mut findings = vec![buffers(), cgroups(), user_namespaces(), ptys(terminals), descriptors(terminals)];
    findings.extend(configs.iter().filter_map(|config| config.policy.pam_service.as_deref()).map(pam));
    findings
}

fn sysctl(name: &str) -> Option<u64> {
    std::fs::read_to_string(Path::new("/proc/sys").join(name.replace('.', "/"))).ok()?.trim().parse().ok()
}

fn buffers() -> Finding {
    let check = Check("udp buffers");
    match sysctl("net.core.rmem_max").min(sysctl("net.core.wmem_max")) {
        None => check.skipped("their limit cannot be read here"),
        Some(most) if most < SOCKET_BUFFER as u64 => check.warning(
            format_args!("at most {most} bytes, so bursts of output lose packets"),
            format_args!("sysctl net.core.rmem_max={SOCKET_BUFFER} net.core.wmem_max={SOCKET_BUFFER}"),
        ),
        Some(most) => check.ok(format_args!("up to {most} bytes")),
    }
}

fn cgroups() -> Finding {
    let (check, Prospect { unified, is_writable, missing }) = (Check("cgroups"), probe::cgroups());
    let delegate = "run the agent as berth-agent.service, or under `systemd-run --user --scope -p Delegate=yes`";
    match unified {
        None => check.warning(
            "there is no cgroup v2 tree, so sessions' processes are tracked through /proc, and end with the agent's unit",
            "boot with systemd.unified_cgroup_hierarchy=1",
        ),
        Some(own) if !is_writable => check.warning(
            format_args!("{} is not yours, so an agent started like this cannot limit CPUs or memory", own.display()),
            delegate,
        ),
        Some(own) if !missing.is_empty() => {
            check.warning(format_args!("{} is not offered {}", own.display(), missing.join(", ")), delegate)
        }
        Some(_) => check.ok("cpu, cpuset, memory and pids can be limited"),
    }
}

fn user_namespaces() -> Finding {
    let check = Check("user namespaces");
    let Err(error) = probe::user_namespaces() else { return check.ok("an ordinary user can make them") };
    let switches = [
        ("user.max_user_namespaces", 0, 16_384),
        ("kernel.unprivileged_userns_clone", 0, 1),
        ("kernel.apparmor_restrict_unprivileged_userns", 1, 0),
    ];
    let closed = switches.into_iter().find(|&(name, closed, _)| sysctl(name) == Some(closed));
    let remedy = closed.map_or("have the container or security module allow them".into(), |(name, _, open)| {
        format!("sysctl {name}={open}")
    });
    check.warning(
        format_args!("{error:#}; without root, --uenv and --network private need them"),
        format_args!("{remedy}, or run the agent as root"),
    )
}

fn ptys(wanted: u64) -> Finding {
    let check = Check("ptys");
    let [most, used] = ["kernel.pty.max", "kernel.pty.nr"].map(|name| sysctl(name).unwrap_or(0));
    let (free, raise) = (most.saturating_sub(used), format!("sysctl kernel.pty.max={}", most + wanted));
    match rustix::pty::openpt(rustix::pty::OpenptFlags::RDWR | rustix::pty::OpenptFlags::NOCTTY) {
        Err(error) => {
            check.failed(format_args!("none can be opened: {error}"), format_args!("mount /dev/pts, or {raise}"))
        }
        Ok(_) if free < wanted => check.warning(format_args!("{free} are free, and one user may open {wanted}"), raise),
        Ok(_) => check.ok(format_args!("{free} of {most} are free")),
    }
}

fn descriptors(terminals: u64) -> Finding {
    let (check, most) =
        (Check("descriptors"), rustix::process::getrlimit(Resource::Nofile).maximum.unwrap_or(u64::MAX));
    let detail = format!("the hard limit is {most}, enough for about {} sessions", most / DESCRIPTORS_EACH);
    if most / DESCRIPTORS_EACH >= terminals {
        return check.ok(detail);
    }
    check
        .warning(detail, "raise `nofile` in /etc/security/limits.conf, or use the systemd units, which set LimitNOFILE")
}

fn pam(service: &str) -> Finding {
    let check = Check("pam");
    let has_file = ["/etc/pam.d", "/usr/lib/pam.d"].iter().any(|directory| Path::new(directory).join(service).exists());
    match probe::pam() {
        Err(error) => check.failed(error, "install Linux-PAM: until then no session starts here"),
        Ok(()) if has_file => check.ok(format_args!("the service {service} is there")),
        Ok(()) => check.failed(
            format_args!("there is no /etc/pam.d/{service}, so the service `other` applies"),
            "write that file, or correct policy.pam_service",
        ),
    }
}
