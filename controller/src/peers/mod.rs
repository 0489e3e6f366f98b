//! The other controllers of a shared database. Only the leader holds the cluster's state. A follower takes agents and
//! clients all the same: it passes to the leader what needs that state, and relays terminals itself.

mod election;
pub(crate) mod errands;
pub(crate) mod follower;
mod sharing;
mod streams;

use std::collections::HashMap;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use anyhow::Context;
use berth_proto::quic;
use berth_proto::tls::{self, Credential};
use berth_proto::wire::{Code, Error};
use quinn::{Connection, Endpoint};
use rustls::pki_types::CertificateDer;
use tokio::sync::watch;
use tokio::time::{Instant, timeout};

pub(crate) use self::election::Election;
use crate::authority::Authority;

/// Controllers show each other a node's certificate for this name, which no node can have.
const NAME: &str = "(controller)";
/// For a leader to be known, and for another controller to answer a dial.
const PATIENCE: Duration = Duration::from_secs(2);
const KEEPALIVE: Duration = Duration::from_secs(1);
const SILENCE: Duration = Duration::from_secs(5);

#[derive(Clone, PartialEq)]
enum Leader {
    Unknown,
    This,
    Other { epoch: i64, address: String },
}

type Slot = Arc<tokio::sync::Mutex<Option<Connection>>>;

pub(crate) struct Peers {
    endpoint: Endpoint,
    authority: Arc<Authority>,
    /// A change closes every connection that this controller has dialled, and with it all that an earlier leader allowed.
    leader: watch::Sender<Leader>,
    /// By address.
    dialled: Mutex<HashMap<String, Slot>>,
    /// On a follower, the agents that are connected to it, by node.
    held: Mutex<HashMap<String, Connection>>,
    /// Cloned for each connection from another controller.
    company: Arc<()>,
    /// An elected leader keeps moving this on. Once it has passed, the process was frozen and may have been replaced.
    sure_until: Mutex<Option<Instant>>,
}

pub(crate) fn certificate_of(connection: &Connection) -> Option<CertificateDer<'static>> {
    connection.peer_identity()?.downcast::<Vec<CertificateDer<'static>>>().ok()?.into_iter().next()
}

pub(crate) fn is_controller(certificate: &CertificateDer<'_>) -> bool {
    tls::key_of_node(certificate, NAME).is_some()
}

fn no_leader(why: impl std::fmt::Display) -> Error {
    Code::Unavailable
        .because(format!("this controller cannot reach one that leads ({why}): try again in a few seconds"))
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Peers {
    pub(crate) fn new(endpoint: Endpoint, authority: Arc<Authority>) -> Self {
        let leader = watch::Sender::new(Leader::Unknown);
        Self {
            endpoint,
            authority,
            leader,
            dialled: Mutex::default(),
            held: Mutex::default(),
            company: Arc::new(()),
            sure_until: Mutex::default(),
        }
    }

    fn set_leader(&self, leader: Leader) -> bool {
        self.leader.send_if_modified(|known| std::mem::replace(known, leader.clone()) != leader)
    }

    /// It leads until the controller starts afresh.
    pub(crate) fn take_lead(&self) {
        self.set_leader(Leader::This);
    }

    pub(crate) fn is_leader(&self) -> bool {
        *self.leader.borrow() == Leader::This
    }

    /// As `is_leader`, but sits out an election.
    pub(crate) async fn leads(&self) -> bool {
        if *self.leader.borrow() == Leader::Unknown {
            let mut leader = self.leader.subscribe();
            let _ = Box::pin(timeout(PATIENCE, leader.wait_for(|leader| *leader != Leader::Unknown))).await;
        }
        self.is_leader()
    }

    fn leaders_address(&self) -> Result<String, Error> {
        match &*self.leader.borrow() {
            Leader::Other { address, .. } => Ok(address.clone()),
            _ => Err(no_leader("one is being elected")),
        }
    }

    pub(crate) async fn to_leader(&self) -> Result<Connection, Error> {
        self.connection(&self.leaders_address()?).await.map_err(no_leader)
    }

    /// The one that all errands for that controller share.
    async fn connection(&self, address: &str) -> Result<Connection, String> {
        let slot = lock(&self.dialled).entry(address.into()).or_default().clone();
        let found = async {
            let mut slot = slot.lock().await;
            match slot.clone().filter(|connection| connection.close_reason().is_none()) {
                Some(live) => Ok(live),
                None => Ok(slot.insert(self.dial(address).await?).clone()),
            }
        };
        timeout(PATIENCE, found).await.unwrap_or_else(|_| Err(format!("{address} does not answer")))
    }

    async fn dial(&self, address: &str) -> Result<Connection, String> {
        let mut leader = self.leader.subscribe();
        let connection = tokio::select! {
            dialled = self.shake_hands(address.into()) => dialled.map_err(|why| format!("{address}: {why:#}"))?,
            _ = leader.changed() => return Err("the leader has changed".into()),
            () = tokio::time::sleep(PATIENCE) => return Err(format!("{address} does not answer")),
        };
        let watched = connection.clone();
        tokio::spawn(async move {
            tokio::select! {
                _ = watched.closed() => {}
                _ = leader.changed() => watched.close(0u32.into(), b""),
            }
        });
        Ok(connection)
    }

    async fn shake_hands(&self, address: String) -> anyhow::Result<Connection> {
        let found = tokio::task::spawn_blocking(move || quic::resolve(&address)).await?.map_err(anyhow::Error::msg)?;
        let is_ipv6 = self.endpoint.local_addr()?.is_ipv6();
        let peer =
            found.iter().find(|peer| peer.is_ipv6() == is_ipv6).or(found.first()).context("it has no address")?;
        // A certificate for each dial, so that none needs renewing.
        let key = tls::generate_key()?;
        let credential = Credential { certificate: self.authority.certify_node(NAME, &tls::public_key(&key)?)?, key };
        let mut transport = quic::server_transport();
        transport.keep_alive_interval(Some(KEEPALIVE)).max_idle_timeout(Some(SILENCE.try_into()?));
        let mut config = quinn::ClientConfig::new(tls::client(self.authority.pin, Some(&credential))?);
        config.transport_config(Arc::new(transport));
        Ok(self.endpoint.connect_with(config, *peer, tls::SERVER_NAME)?.await?)
    }

    fn held(&self, node: &str) -> Option<Connection> {
        lock(&self.held).get(node).cloned()
    }

    fn is_in_doubt(&self) -> bool {
        lock(&self.sure_until).is_some_and(|until| until < Instant::now())
    }

    fn be_sure_for(&self, margin: Duration) {
        *lock(&self.sure_until) = Some(Instant::now() + margin);
    }

    /// The epoch guards no file. So a leader that has been frozen asks the database before it writes to one again.
    pub(crate) async fn until_sure(&self) {
        while self.is_in_doubt() {
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }

    fn has_company(&self) -> bool {
        Arc::strong_count(&self.company) > 1
    }
}
