//! Certificates that renew themselves: the controller's when a handshake finds them due, and each node's over its
//! connection.

use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use berth_proto::tls;
use berth_proto::units::{Span, Time};
use berth_proto::wire::to_agent;
use rustls::pki_types::CertificateDer;
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tracing::{error, info};

use crate::cluster::Link;
use crate::service::Service;

type Make = Box<dyn Fn() -> Result<CertifiedKey> + Send + Sync>;

/// The age at which a certificate is replaced. A node can be switched off for the rest of the lifetime.
pub(crate) fn renewal_age(lifetime: Span) -> Span {
    Span(lifetime.0 / 3)
}

pub(crate) struct Renewing {
    make: Make,
    interval: Span,
    current: Mutex<(Time, Arc<CertifiedKey>)>,
}

impl Renewing {
    pub(crate) fn new(interval: Span, make: impl Fn() -> Result<CertifiedKey> + Send + Sync + 'static) -> Result<Self> {
        Ok(Self { current: Mutex::new((Time::now(), make()?.into())), make: Box::new(make), interval })
    }

    pub(crate) fn current(&self) -> Arc<CertifiedKey> {
        let (made_at, key) = &mut *self.current.lock().unwrap_or_else(PoisonError::into_inner);
        let now = Time::now();
        // The clock may also have been set back.
        if now.since(*made_at).max(made_at.since(now)) >= self.interval {
            *made_at = now;
            match (self.make)() {
                Ok(renewed) => *key = renewed.into(),
                Err(error) => error!(error = format!("{error:#}"), "certificate_not_renewed"),
            }
        }
        key.clone()
    }
}

impl std::fmt::Debug for Renewing {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("Renewing")
    }
}

impl ResolvesServerCert for Renewing {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(self.current())
    }
}

/// Sends a connected node a new certificate for `key` whenever its last is due. `shown` is that of its handshake.
pub(crate) async fn keep_renewing(
    service: &Service,
    link: &Link,
    shown: &CertificateDer<'_>,
    key: &[u8],
) -> Result<()> {
    let lifetime = service.config.controller.certificate_lifetime;
    let left = tls::expiry(shown).unwrap_or_default().since(Time::now());
    // One that outlasts the lifetime, as after that was shortened, is due at once.
    let age = lifetime.0.checked_sub(left.0).unwrap_or(u64::MAX);
    let mut wait = Span(renewal_age(lifetime).0.saturating_sub(age));
    loop {
        tokio::time::sleep(wait.duration()).await;
        let renewed = to_agent::Kind::Certificate(service.authority.certify_node(&link.node, key)?);
        service.with(|shared| shared.agents.get(link).map(|agent| agent.outbox.send(renewed.into()).is_ok()));
        info!(agent_id = &*link.node, "node_certificate_renewed");
        wait = renewal_age(lifetime);
    }
}
