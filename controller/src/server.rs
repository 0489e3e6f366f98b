//! Opens the controller's sockets and runs it, all on one thread, so that a keystroke is never handed between threads.

use std::collections::HashMap;
use std::os::unix::fs::PermissionsExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use berth_proto::config::Config;
use berth_proto::{files, quic};
use rustls::pki_types::CertificateDer;
use tokio::net::{TcpListener, UnixListener};
use tokio::sync::Semaphore;
use tracing::{debug, info};

use crate::authority::Authority;
use crate::service::Service;
use crate::webhooks::Courier;
use crate::{agents, clients, http, store};

const MOST_CONNECTIONS: usize = 100_000;
/// Connections of one user to the Unix socket at once, so that nobody can use up the controller's descriptors.
const MOST_LOCAL_CALLS: usize = 64;

/// `lifetime` is first polled once the controller is ready, and stops it by ending.
pub(crate) async fn run(config: Config, state_dir: &Path, lifetime: impl Future<Output = ()>) -> Result<()> {
    let _lock = files::lock(state_dir, "controller")?;
    // The state directory can be passed through, so all that is made in it is private.
    rustix::process::umask(rustix::fs::Mode::from_raw_mode(0o077));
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
    let authority = Arc::new(Authority::open(state_dir, config.controller.certificate_lifetime)?);
    let endpoint = quic::endpoint(authority.endpoint_config(), Some(authority.server_config()?), udp)?;
    quic::keep_freed_memory();
    let (store, mut writer) =
        store::open(&store::Database::at(config.store.url.as_deref(), state_dir)?, &authority).await?;
    let service = Arc::new(Service::new(config, authority, (store, &mut writer), address, state_dir).await?);
    let socket = state_dir.join(files::LOGIN_SOCKET);
    let local = listen_locally(&socket).with_context(|| format!("cannot listen on {}", socket.display()))?;
    info!(%address, release = env!("CARGO_PKG_VERSION"), "controller_started");
    // Should any of these end or panic, the controller ends: it starts again from its store, with nothing lost.
    let mut duties = tokio::task::JoinSet::new();
    let shared = || service.clone();
    let (storing, timing, front) = (shared(), shared(), http::Front::new(shared(), address, state_dir)?);
    duties.spawn(async move { storing.keep_storing(writer).await });
    duties.spawn(async move { timing.keep_time().await });
    let tidying = shared();
    duties.spawn(async move { tidying.keep_tidy().await });
    for (name, webhook) in &service.config.webhook {
        duties.spawn(
            Courier::new(shared(), name, webhook).await.with_context(|| format!("cannot use webhook.{name}"))?.run(),
        );
    }
    duties.spawn(front.accept(tcp));
    duties.spawn(accept_quic(shared(), endpoint.clone()));
    duties.spawn(accept_local(shared(), local));
    let result = tokio::select! {
        () = lifetime => Ok(()),
        ended = duties.join_next() => Err(anyhow!("a part of the controller has failed: {ended:?}")),
    };
    let _ = std::fs::remove_file(socket);
    endpoint.close(0u32.into(), b"");
    let _ = tokio::time::timeout(Duration::from_millis(20), endpoint.wait_idle()).await;
    info!("controller_stopped");
    result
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

async fn accept_quic(service: Arc<Service>, endpoint: quinn::Endpoint) {
    while let Some(incoming) = endpoint.accept().await {
        if endpoint.open_connections() >= MOST_CONNECTIONS {
            incoming.refuse();
            continue;
        }
        let (service, address) = (service.clone(), incoming.remote_address());
        tokio::spawn(async move {
            let connection = match Box::pin(incoming.into_future()).await {
                Ok(connection) => connection,
                Err(error) => return debug!(%address, %error, "handshake_failed"),
            };
            let chain = connection
                .peer_identity()
                .and_then(|identity| identity.downcast::<Vec<CertificateDer<'static>>>().ok());
            match chain.and_then(|chain| chain.into_iter().next()) {
                Some(certificate) => Box::pin(agents::serve(service, connection, certificate)).await,
                None => clients::serve_connection(service, connection).await,
            }
        });
    }
}
