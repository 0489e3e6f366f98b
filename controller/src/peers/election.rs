//! Waits for the lead, and then keeps it. Safety does not rest on the timing here, but on the epoch that every
//! transaction checks.

use std::cell::Cell;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::{Leader, sharing};
use crate::service::Service;
use crate::store::{Database, Lease, Term};

const BEAT: Duration = Duration::from_millis(500);
const POLL: Duration = Duration::from_millis(250);

pub(crate) struct Election {
    service: Arc<Service>,
    database: Database,
    lease: Lease,
    /// Where other controllers reach this one.
    address: String,
    /// The row, and since when it has been seen so without a break.
    seen: Option<(Term, Instant)>,
    epoch: Option<i64>,
}

fn advertised(listening: SocketAddr) -> String {
    match listening.ip().is_unspecified() {
        true => format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), listening.port()),
        false => listening.to_string(),
    }
}

impl Election {
    pub(crate) async fn join(
        service: Arc<Service>,
        database: Database,
        listening: SocketAddr,
        shared_dir: &Path,
    ) -> Result<Self> {
        let mut lease = Lease::new(&database);
        sharing::check(&service, &mut lease, shared_dir).await?;
        let address = service.config.controller.advertise.clone().unwrap_or_else(|| advertised(listening));
        Ok(Self { service, database, lease, address, seen: None, epoch: None })
    }

    /// Follows whoever leads, until it is this controller's turn. Returns its epoch.
    pub(crate) async fn win(&mut self) -> i64 {
        let (news, database, service) = (Notify::new(), self.database.clone(), self.service.clone());
        let watching = async {
            loop {
                let looked = self.look().await;
                self.service.note_outage(looked.as_ref().err());
                match looked {
                    Ok(Some(epoch)) => return epoch,
                    Ok(None) => {}
                    // The leader could not beat either, and gets its whole lease once the database is back.
                    Err(_) => self.seen = None,
                }
                let _ = timeout(POLL, news.notified()).await;
            }
        };
        let epoch = tokio::select! {
            epoch = watching => epoch,
            never = Lease::listen(&database, &news) => match never {},
            never = keep_in_touch(&service) => match never {},
        };
        service.peers.set_leader(Leader::Unknown);
        info!(epoch, "lead_taken");
        *self.epoch.insert(epoch)
    }

    async fn look(&mut self) -> Result<Option<i64>> {
        let term = self.lease.read().await?;
        let since = self.seen.take().filter(|(seen, _)| *seen == term).map_or_else(Instant::now, |(_, since)| since);
        self.seen = Some((term.clone(), since));
        if term.address.is_empty() || since.elapsed() >= self.service.config.store.lease.duration() {
            return self.lease.seize(&term, &self.address).await;
        }
        // Its own address is that of its former self, which will not answer.
        let leader = Leader::Other { epoch: term.epoch, address: term.address.clone() };
        if term.address != self.address && self.service.peers.set_leader(leader) {
            info!(epoch = term.epoch, leader = term.address, "following");
        }
        Ok(None)
    }

    /// Returns once another controller leads, or probably does. Without the database, a leader cannot know. It goes on
    /// serving terminals while its followers stay, who would leave it for a successor.
    pub(crate) async fn hold(&mut self, epoch: i64) {
        let (service, had_company, is_failing) = (&self.service, Cell::new(false), Cell::new(false));
        let (peers, margin) = (&service.peers, service.config.store.lease.duration() / 2);
        let beating = async {
            loop {
                let was_in_doubt = peers.is_in_doubt();
                let beat = self.lease.beat(epoch).await;
                service.note_outage(beat.as_ref().err());
                is_failing.set(beat.is_err());
                match beat {
                    Ok(false) => return "another controller has taken it",
                    Ok(true) => had_company.set(peers.has_company()),
                    Err(_) => {}
                }
                if was_in_doubt {
                    peers.be_sure_for(margin);
                }
                sleep(BEAT).await;
            }
        };
        // Beside the beats, one of which can take seconds to fail.
        let watching = async {
            while !(is_failing.get() && had_company.get() && !peers.has_company()) {
                had_company.set(had_company.get() || peers.has_company());
                if !peers.is_in_doubt() {
                    peers.be_sure_for(margin);
                }
                sleep(POLL).await;
            }
            "it is cut off from the database and the other controllers"
        };
        let why = tokio::select! {
        why = beating => why,
        why = watching => why,
        };
        warn!(epoch, why, "lead_lost");
    }

    /// Spares the others the wait for its lease to run out.
    pub(crate) async fn resign(&mut self) {
        if let Some(epoch) = self.epoch.take() {
            let _ = timeout(BEAT, self.lease.resign(epoch)).await;
        }
    }
}

/// So that the leader knows that it has followers.
async fn keep_in_touch(service: &Service) -> std::convert::Infallible {
    loop {
        if let Ok(connection) = service.peers.to_leader().await {
            connection.closed().await;
        }
        sleep(POLL).await;
    }
}
