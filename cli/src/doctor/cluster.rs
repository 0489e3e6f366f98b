//! Checks of the way to the controller, as this user or this node takes it.

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use berth_agent::probe::Membership;
use berth_proto::api::{self, Call, NodeState, Page};
use berth_proto::config::Config;
use berth_proto::token::Pin;
use berth_proto::units::{Span, Time};
use berth_proto::{files, grant, quic, tls};

use super::{Check, Finding};
use crate::client::Client;
use crate::client::probe::{self, Greeting};
use crate::credentials;

const UNITS_STATE_DIR: &str = "/var/lib/berth-agent";
const PATIENCE: Duration = Duration::from_secs(4);
const NOTABLE_SKEW: Span = Span::seconds(10);
/// A node's certificate that has less left than this has missed its renewals.
const SHORT_LIFE: Span = Span::minutes(7 * 24 * 60);
const JOIN_AGAIN: &str = "give the agent a new token from `berth node join-token`, and restart it";

pub(super) async fn examine(configs: &[Config]) -> Vec<Finding> {
    let (client, mut findings) = (credentials::client().await, Vec::new());
    let node = membership(configs, &mut findings);
    let as_user = match &client {
        Ok(client) => client.controller().await,
        Err(_) => None,
    };
    // A node cannot fall back to TCP, so its view is the stricter one.
    let as_node = node.as_ref().map(|node| (node.controller.clone(), node.pin));
    match as_node.or(as_user) {
        Some((list, pin)) => {
            let each = quic::places(&list).into_iter().map(|url| reach(url, pin, node.is_some()));
            findings.extend(futures_util::future::join_all(each).await.into_iter().flatten());
        }
        None => findings
            .extend(["udp", "tcp", "clock"].map(|check| Check(check).skipped("no controller's address is known"))),
    }
    findings.extend(node.as_ref().map(node_certificate));
    findings.extend(configs.iter().filter_map(site_certificate));
    match client {
        Ok(client) => findings.extend(log_in(&client).await),
        Err(error) => findings.push(Check("login").skipped(error)),
    }
    findings
}

fn membership(configs: &[Config], findings: &mut Vec<Finding>) -> Option<Membership> {
    let config = configs.first()?;
    let of_unit = Some(PathBuf::from(UNITS_STATE_DIR)).filter(|directory| directory.join("identity.json").exists());
    let state_dir =
        config.agent.state_dir.clone().or(of_unit).or_else(|| Some(files::daemon_home().ok()?.join("agent")))?;
    let found = berth_agent::probe::membership(&state_dir);
    let unread = |error| findings.push(Check("certificate").skipped(format_args!("{error:#}; try as root")));
    let node = found.map_err(unread).ok()??;
    Some(Membership { controller: config.agent.controller.clone().unwrap_or(node.controller), ..node })
}

/// The first that succeeds: a name often has an address that leads nowhere.
async fn at_any<T, F>(addresses: &[SocketAddr], attempt: impl Fn(SocketAddr) -> F) -> Result<T>
where
    F: Future<Output = Result<T>>,
{
    anyhow::ensure!(!addresses.is_empty(), "it has no address");
    let tries = futures_util::future::select_ok(addresses.iter().map(|&address| Box::pin(attempt(address))));
    Ok(tokio::time::timeout(PATIENCE, tries).await.map_err(|_| anyhow!("it does not answer"))??.0)
}

async fn reach(url: &str, pin: Pin, is_node: bool) -> Vec<Finding> {
    let addresses = match quic::resolve(url) {
        Ok(addresses) => addresses,
        Err(why) => return vec![Check("address").failed(why, "correct the name, or add it to DNS or /etc/hosts")],
    };
    let (udp, tcp) =
        tokio::join!(at_any(&addresses, |to| probe::udp(to, pin)), at_any(&addresses, |to| probe::tcp(to, pin)));
    if let Some(finding) = udp.as_ref().err().into_iter().chain(tcp.as_ref().err()).find_map(refused_certificate) {
        return vec![finding];
    }
    let port = addresses.first().map_or(quic::DEFAULT_PORT, SocketAddr::port);
    let blocked = |check: &'static str, error: &anyhow::Error, other_works: bool, is_needed: bool| {
        let open = format!("let {} port {port} through every firewall on the way", check.to_uppercase());
        let detail = format!("{url}: {error:#}");
        match (other_works, is_needed) {
            (true, false) => Check(check).warning(detail, open),
            (true, true) => Check(check).failed(detail, format_args!("{open}: a node needs it")),
            _ => Check(check).failed(detail, format_args!("start the controller, see controller.listen, and {open}")),
        }
    };
    let mut findings = vec![match &udp {
        Ok(trip) => Check("udp").ok(format_args!("{url} answers in {:.1} ms", trip.as_secs_f64() * 1000.)),
        Err(error) => blocked("udp", error, tcp.is_ok(), is_node),
    }];
    match &tcp {
        Ok(greeting) => findings.extend(greeted(url, greeting)),
        Err(error) => {
            findings.extend([blocked("tcp", error, udp.is_ok(), false), Check("clock").skipped("it needs TCP")])
        }
    }
    findings
}

fn refused_certificate(error: &anyhow::Error) -> Option<Finding> {
    let check = Check("certificate");
    if let Some(why) = tls::distrust(error) {
        let remedy = format_args!("check the address; then `berth login` with a new token or, on a node, {JOIN_AGAIN}");
        return Some(check.failed(format_args!("the controller is not trusted: {why}"), remedy));
    }
    let is_untimely = ["certificate expired", "not valid yet"].iter().any(|words| error.to_string().contains(words));
    is_untimely
        .then(|| check.failed(error, "set this machine's clock, or the controller's: `timedatectl set-ntp true`"))
}

fn greeted(url: &str, greeting: &Greeting) -> [Finding; 3] {
    let tcp = match greeting.is_healthy {
        true => Check("tcp").ok(format_args!("{url} answers, and is healthy")),
        false => Check("tcp").failed(
            format_args!("{url} answers, but cannot write to its database"),
            "see `store_failed` in the controller's log, and the room on its disk",
        ),
    };
    let expiry = greeting.certificate_expiry.unwrap_or_default();
    let certificate = format!("the controller's is the pinned one, and lasts until {expiry:.0}");
    [tcp, clock(Time::now(), greeting.clock), Check("certificate").ok(certificate)]
}

fn clock(own: Time, controllers: Time) -> Finding {
    let (check, skew) = (Check("clock"), own.since(controllers).max(controllers.since(own)));
    let detail =
        format!("{} {} the controller's", skew.rounded(), if own > controllers { "ahead of" } else { "behind" });
    let remedy = "run NTP here and on the controller: `timedatectl set-ntp true`";
    match skew {
        _ if skew >= grant::LIFETIME => check.failed(format_args!("{detail}, too far for a node"), remedy),
        _ if skew >= NOTABLE_SKEW => check.warning(format_args!("{detail}, and deadlines on a node with it"), remedy),
        _ => check.ok(format_args!("within {NOTABLE_SKEW} of the controller's")),
    }
}

fn node_certificate(Membership { node, expires_at, .. }: &Membership) -> Finding {
    let check = Check("certificate");
    let Some(expiry) = *expires_at else { return check.failed(format_args!("{node} has none yet"), JOIN_AGAIN) };
    match expiry.since(Time::now()) {
        Span(0) => check.failed(format_args!("that of {node} expired at {expiry:.0}"), JOIN_AGAIN),
        left if left < SHORT_LIFE => check.warning(
            format_args!("that of {node} expires in {}", left.rounded()),
            "keep the agent connected, which renews it; if it is, see `certificate_not_saved` in its log",
        ),
        _ => check.ok(format_args!("that of {node} lasts until {expiry:.0}")),
    }
}

fn site_certificate(config: &Config) -> Option<Finding> {
    use tokio_rustls::rustls::pki_types::{CertificateDer, pem::PemObject};
    let (check, path) = (Check("certificate"), config.http.certificate.as_ref()?);
    let read = || tls::expiry(&CertificateDer::from_pem_file(path)?).context("it cannot be parsed");
    let (name, renew) = (path.display(), "renew it; the controller reads it again within a minute");
    Some(match read().map(|expiry| (expiry, expiry.since(Time::now()))) {
        Err(error) => check.failed(format_args!("{name}: {error:#}"), "point http.certificate at a chain in PEM form"),
        Ok((expiry, Span(0))) => check.failed(format_args!("{name} expired at {expiry:.0}"), renew),
        Ok((_, left)) if left < SHORT_LIFE => {
            check.warning(format_args!("{name} expires in {}", left.rounded()), renew)
        }
        Ok((expiry, _)) => check.ok(format_args!("{name} lasts until {expiry:.0}")),
    })
}

async fn log_in(client: &Client) -> Vec<Finding> {
    let check = Check("login");
    let mut findings = vec![match client.call::<api::Identity>(&Call::Whoami).await {
        Ok(identity) => check.ok(format_args!("as {}", identity.user)),
        Err(_) if !client.was_reached() => return vec![check.skipped("the controller was not reached")],
        Err(error) => return vec![check.failed(error, "run `berth login`")],
    }];
    findings.extend(client.call::<Page<api::Node>>(&Call::Nodes).await.map(|page| nodes(&page.items)));
    client.close().await;
    findings
}

fn nodes(all: &[api::Node]) -> Finding {
    let check = Check("nodes");
    let absent: Vec<_> = all.iter().filter(|node| matches!(node.state, NodeState::Away | NodeState::Lost)).collect();
    match absent.first() {
        _ if all.is_empty() => check.warning(
            "none has joined",
            "unless Slurm schedules every session, start an agent with a token from `berth node join-token`",
        ),
        None => check.ok(format_args!("{0} of {0} connected", all.len())),
        Some(first) => check.warning(
            format_args!("{} of {} connected", all.len() - absent.len(), all.len()),
            format_args!("run `berth doctor` on {}; `berth nodes` shows them all", first.name),
        ),
    }
}

#[cfg(test)]
mod tests {
    use super::super::Verdict::{Failed, Ok, Warning};
    use super::*;

    #[test]
    fn a_clock_fails_where_grants_would() {
        let verdict = |seconds: u64| clock(Time(seconds * 1000), Time(1_000_000)).verdict;
        assert_eq!([1001, 1030, 970, 1120, 880].map(verdict), [Ok, Warning, Warning, Failed, Failed]);
    }
}
