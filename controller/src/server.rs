//! Opens the controller's sockets and runs it, all on one thread, so that a keystroke is never handed between threads.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use berth_proto::config::Config;
use berth_proto::{files, quic};
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tokio::task::JoinSet;
use tracing::{debug, info};

use crate::authority::Authority;
use crate::peers::{self, Election, Peers, errands, follower};
use crate::service::Service;
use crate::store::{Database, Store, Writer};
use crate::webhooks::Courier;
use crate::{agents, clients, http, store};

const MOST_CONNECTIONS: usize = 100_000;
/// Connections of one user to the Unix socket at once, so that nobody can use up the controller's descriptors.
const MOST_LOCAL_CALLS: usize = 64;

pub(crate) enum End {
    Stopped,
    /// It has lost the lead, and is to start afresh.
    Deposed,
}

/// `lifetime` is first polled once the controller is ready, and stops it by ending.
pub(crate) async fn run(
    config: Config,
    state_dir: &Path,
    was_deposed: bool,
    lifetime: impl Future<Output = ()>,
) -> Result<End> {
    let _lock = files::lock(state_dir, "controller")?;
    // The state directory can be passed through, so all that is made in it is private.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
    let authority = Arc::new(Authority::open(state_dir, config.controller.certificate_lifetime)?);
    let (database, mut lifetime) = (Database::at(config.store.url.as_deref(), state_dir)?, std::pin::pin!(lifetime));
    let (store, writer) = tokio::select! {
    opened = open_store(&database, &authority, was_deposed) => opened?,
    () = &mut lifetime, if was_deposed => return Ok(End::Stopped),
    };
    let listen = &config.controller.listen;
    let wanted = quic::resolve(listen)
        .map_err(|why| anyhow!(why))?
        .into_iter()
        .next()
        .context("controller.listen has no address")?;
    let cannot = |what: &str| format!("cannot listen on {listen} ({what}); choose another address with --listen");
    let udp = quic::bind(wanted).with_context(|| cannot("UDP"))?;
    let address = udp.local_addr()?;
    let tcp = TcpListener::bind(address).await.with_context(|| cannot("TCP"))?;
    let endpoint = quic::endpoint(authority.endpoint_config(), Some(authority.server_config()?), udp)?;
    quic::keep_freed_memory();
    let (peers, shared_dir) = (
        Peers::new(endpoint.clone(), authority.clone()),
        state_dir.join(config.controller.shared_dir.clone().unwrap_or_default()),
    );
    let service = Arc::new(Service::new(config, authority, (store, peers), address, &shared_dir)?);
    // A webhook that is wrong is to be found now, not at a takeover.
    couriers(&service).await?;
    // Should any of these end or panic, the controller ends: it starts again from its store, with nothing lost.
    let mut duties = JoinSet::new();
    let mut candidate = if database.is_shared() {
        Some((Election::join(service.clone(), database, address, &shared_dir).await?, Some(writer)))
    } else {
        take_lead(&service, writer, &mut duties).await?;
        None
    };
    let socket = state_dir.join(files::LOGIN_SOCKET);
    let local = listen_locally(&socket).with_context(|| format!("cannot listen on {}", socket.display()))?;
    info!(%address, release = env!("CARGO_PKG_VERSION"), "controller_started");
    let front = Arc::new(http::Front::new(service.clone(), address, state_dir)?);
    duties.spawn(front.clone().accept(tcp));
    duties.spawn(accept_quic(service.clone(), front, endpoint.clone()));
    duties.spawn(accept_local(service.clone(), local));
    let stopping = async {
        lifetime.await;
        service.see_jobs_out().await;
    };
    let result = tokio::select! {
        () = stopping => Ok(End::Stopped),
        ended = duties.join_next() => Err(failed(ended)),
        Some(result) = async { Some(stand(&service, candidate.as_mut()?).await) } => result,
    };
    if let Some((election, _)) = &mut candidate {
        election.resign().await;
    }
    let _ = std::fs::remove_file(socket);
    endpoint.close(0u32.into(), b"");
    let _ = tokio::time::timeout(Duration::from_millis(20), endpoint.wait_idle()).await;
    info!("controller_stopped");
    result
}

fn failed(ended: impl std::fmt::Debug) -> anyhow::Error {
    anyhow!("a part of the controller has failed: {ended:?}")
}

/// A leader that was cut off waits for the database. It has no socket meanwhile, so agents and clients go elsewhere.
async fn open_store(database: &Database, authority: &Authority, is_patient: bool) -> Result<(Store, Writer)> {
    loop {
        match store::open(database, authority).await {
            Err(_) if is_patient => tokio::time::sleep(Duration::from_millis(500)).await,
            opened => return opened,
        }
    }
}

async fn couriers(service: &Arc<Service>) -> Result<Vec<Courier>> {
    let mut couriers = Vec::new();
    for (name, webhook) in &service.config.webhook {
        couriers.push(
            Courier::new(service.clone(), name, webhook).await.with_context(|| format!("cannot use webhook.{name}"))?,
        );
    }
    Ok(couriers)
}

/// Reads the state, and starts all that only the leader does.
async fn take_lead(service: &Arc<Service>, mut writer: Writer, duties: &mut JoinSet<()>) -> Result<()> {
    service.load(&mut writer).await?;
    for courier in couriers(service).await? {
        duties.spawn(courier.run());
    }
    let (storing, timing, tidying) = (service.clone(), service.clone(), service.clone());
    duties.spawn(async move { storing.keep_storing(writer).await });
    duties.spawn(async move { timing.keep_time().await });
    duties.spawn(async move { tidying.keep_tidy().await });
    let polling = service.clone();
    duties.spawn(async move { polling.keep_up_with_slurm().await });
    service.peers.take_lead();
    Ok(())
}

/// Follows until it is elected, and then leads until it is deposed.
async fn stand(service: &Arc<Service>, (election, writer): &mut (Election, Option<Writer>)) -> Result<End> {
    let (epoch, mut duties) = (election.win().await, JoinSet::new());
    let mut writer = writer.take().context("it has led before")?;
    writer.epoch = Some(epoch);
    let leading = async {
        take_lead(service, writer, &mut duties).await?;
        Err(failed(duties.join_next().await))
    };
    tokio::select! {
    () = election.hold(epoch) => Ok(End::Deposed),
    failure = leading => failure,
    }
}

fn listen_locally(path: &Path) -> std::io::Result<UnixListener> {
    let _ = std::fs::remove_file(path);
    let listener = files::at_socket(path, |path| UnixListener::bind(path))?;
    std::fs::set_permissions(path, std::fs::Permissions::from_mode(0o666))?;
    Ok(listener)
}

async fn accept_local(service: Arc<Service>, listener: UnixListener) {
    let mut shares = HashMap::new();
    loop {
        let Ok((socket, _)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(100)).await;
            continue;
        };
        let share = shares
            .entry(socket.peer_cred().ok().map(|peer| peer.uid()))
            .or_insert_with(|| Arc::new(Semaphore::new(MOST_LOCAL_CALLS)));
        if let Ok(permit) = share.clone().try_acquire_owned() {
            let call = clients::serve_local(service.clone(), socket);
            tokio::spawn(async move { (call.await, permit) });
        }
    }
}

async fn accept_quic(service: Arc<Service>, front: Arc<http::Front>, endpoint: quinn::Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        if endpoint.open_connections() >= MOST_CONNECTIONS {
            incoming.refuse();
            continue;
        }
        let (service, front, address) = (service.clone(), front.clone(), incoming.remote_address());
        tokio::spawn(async move {
            let connection = match Box::pin(incoming.into_future()).await {
                Ok(connection) => connection,
                Err(error) => return debug!(%address, %error, "handshake_failed"),
            };
            match peers::certificate_of(&connection) {
                Some(certificate) if peers::is_controller(&certificate) => {
                    _ = Box::pin(errands::serve(service, front, connection)).await
                }
                Some(certificate) if service.peers.leads().await => {
                    Box::pin(agents::serve(service, connection, certificate)).await
                }
                Some(certificate) => Box::pin(follower::hold_agent(&service.peers, connection, certificate)).await,
                None => clients::serve_connection(service, connection).await,
            }
        });
    }
}
