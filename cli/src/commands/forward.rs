//! `forward`: listens on loopback, and carries each of the user's own connections to a port in a session.

use std::io::ErrorKind;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use berth_proto::api::{Call, Session};
use berth_proto::wire::Open;
use berth_proto::wire::program::Builtin;
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::watch;

use super::sessions::follow;
use crate::arguments::connections::{Forward, Ports};
use crate::client::Client;
use crate::output::{or_dash, print, remark, say};
use crate::peer;
use crate::viewer::{self, Signals, exit_code_for};

/// After a connection that could not be accepted, as for want of descriptors.
const ACCEPT_PAUSE: Duration = Duration::from_secs(1);

/// Set when the command ends. Each connection holds one until it has said goodbye to its node.
type Stop = watch::Receiver<bool>;

/// Runs until it is interrupted or the session ends.
pub(super) async fn run(client: &Arc<Client>, flags: Forward) -> Result<u8> {
    let id = flags.id;
    let open = |port: u16| viewer::open_builtin(id, flags.node.clone().unwrap_or_default(), Builtin::Port(port.into()));
    viewer::check(client, open(0)).await?;
    let session: Session = client.call(&Call::Show { id }).await?;
    let (mut signals, stop) = (Signals::catch()?, watch::Sender::new(false));
    berth_proto::files::raise_descriptor_limit();
    for &Ports { local, remote } in &flags.ports {
        let (port, listeners) = listen(local, remote.get()).await?;
        for listener in listeners {
            tokio::spawn(accept(listener, client.clone(), open(remote.get()), stop.subscribe()));
        }
        if local == 0 {
            print(port)?;
        }
        remark(format_args!("localhost:{port} leads to port {remote} in session {id}. Ctrl-C ends that."));
    }
    let code = tokio::select! {
        signal = signals.next_fatal() => Ok(exit_code_for(signal)),
        ended = follow(client, session, |_| false) => ended.map(|session| {
            remark(format_args!("Session {id} ended: {}.", or_dash(session.reason)));
            0
        }),
    };
    stop.send_replace(true);
    stop.closed().await;
    code
}

/// On both loopback addresses: `localhost` means either, and a stranger must not get the other.
async fn listen(port: u16, remote: u16) -> Result<(u16, Vec<TcpListener>)> {
    let refuse = |why| anyhow!("cannot listen on port {port}: {why}; name another, or take a free one with 0:{remote}");
    let first = TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await.map_err(refuse)?;
    let port = first.local_addr()?.port();
    match TcpListener::bind((Ipv6Addr::LOCALHOST, port)).await {
        Err(why) if why.kind() == ErrorKind::AddrInUse => bail!(refuse(why)),
        second => Ok((port, [first].into_iter().chain(second).collect())),
    }
}

async fn accept(listener: TcpListener, client: Arc<Client>, open: Open, mut stop: Stop) {
    loop {
        let accepted = tokio::select! {
            accepted = listener.accept() => accepted,
            _ = stop.changed() => return,
        };
        match accepted {
            Ok((socket, _)) => {
                let serving = serve(socket, client.clone(), open.clone(), stop.clone());
                tokio::spawn(async { serving.await.inspect_err(|why| say(format_args!("{why:#}"))) });
            }
            Err(why) => {
                say(format_args!("cannot accept a connection: {why}; close some others"));
                tokio::time::sleep(ACCEPT_PAUSE).await;
            }
        }
    }
}

async fn serve(socket: TcpStream, client: Arc<Client>, open: Open, mut stop: Stop) -> Result<()> {
    let (here, there) = (socket.local_addr()?, socket.peer_addr()?);
    let (caller, port) = (tokio::task::spawn_blocking(move || peer::uid(there, here)).await?, here.port());
    ensure!(
        caller == Some(rustix::process::geteuid().as_raw()),
        "refused a connection to port {port} from {}: connect as the user who runs `berth forward`",
        caller.map_or("a process that has gone".into(), |uid| format!("uid {uid}"))
    );
    viewer::carry(&client, open, socket, stop.changed()).await
}
