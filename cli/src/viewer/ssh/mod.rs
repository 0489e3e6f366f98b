//! An SSH server for one connection, on standard I/O, which carries each channel as a terminal or task of its own. russh
//! speaks the protocol. It guards nothing: its client is the process that started it, and the controller checks each
//! stream.
//!
//! OpenSSH's `sshd -i` would have to be on the node, wants a key from the client, and fails to hand over a PTY in a
//! user namespace, where the group `tty` has no id.

mod anchor;
mod channel;
mod modes;
mod requests;
mod table;

use std::io::Write;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use berth_proto::ids::SessionId;
use berth_proto::wire::CHUNK;
use ring::rand::{SystemRandom, generate};
use russh::keys::ssh_key::private::Ed25519Keypair;
use russh::server::{Config, start_stream};
use russh::{Preferred, SshId, cipher};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::mpsc;
use tokio::time::timeout;

use self::anchor::Anchor;
use self::channel::Carrier;
use self::requests::Requests;
use super::signals::{Signals, exit_code_for};
use super::stdio::{Input, Output};
use super::tasks::line_for_stderr;
use crate::client::Client;

/// OpenSSH says that its output has been closed only to a server whose name begins with its own.
const VERSION: &str = "SSH-2.0-OpenSSH_compatible_berth";
const NO_CLIENT: &str = "no SSH client is on the line: put what `berth ssh-config` prints in ~/.ssh/config";
/// How long channels have for their last output once the anchor has gone, and for leaving once ssh has.
const LAST_WORDS: Duration = Duration::from_secs(5);

fn tell(text: &str) {
    let _ = std::io::stderr().write_all(line_for_stderr(text).as_bytes());
}

fn config() -> Result<Config> {
    let seed = generate(&SystemRandom::new()).map_err(|_| anyhow!("the kernel gives no random numbers"))?;
    Ok(Config {
        server_id: SshId::Standard(VERSION.into()),
        keys: vec![Ed25519Keypair::from_seed(&seed.expose()).into()],
        // OpenSSH would else choose ChaCha20, which is the slowest.
        preferred: Preferred { cipher: (&[cipher::AES_128_GCM, cipher::AES_256_GCM]).into(), ..Preferred::DEFAULT },
        window_size: table::WINDOW,
        inactivity_timeout: None,
        ..Config::default()
    })
}

/// Returns the exit code. At its end terminals are hung up, and programs on pipes are left to run, as sshd leaves them.
pub(crate) async fn serve(client: &Arc<Client>, id: SessionId, node: String, mut signals: Signals) -> Result<u8> {
    let (mut anchor, node) = tokio::select! {
        opened = Anchor::open(client, id, node) => opened?,
        signal = signals.next_fatal() => return Ok(exit_code_for(signal)),
    };
    let (carrier, (near, far)) = (Carrier::new(client, id, node), tokio::io::duplex(4 * CHUNK));
    let served = tokio::select! {
        (served, passed) = async { tokio::join!(converse(near, &carrier, &mut anchor), pass_stdio(far)) } => {
            served.and(passed).map(|()| 0)
        }
        signal = signals.next_fatal() => Ok(exit_code_for(signal)),
    };
    carrier.table.clear();
    let _ = tokio::join!(timeout(LAST_WORDS, carrier.all_ended()), anchor.leave());
    served
}

/// Runs until ssh or the anchor has gone.
async fn converse(stream: DuplexStream, carrier: &Carrier, anchor: &mut Anchor) -> Result<()> {
    let (asker, wishes) = mpsc::unbounded_channel();
    let requests = Requests::new(carrier.clone(), asker);
    let (handle, session) = start_stream(config()?.into(), stream, requests).await.ok().context(NO_CLIENT)?;
    let anchored = async {
        if let Err(why) = anchor.hold(carrier, &handle, wishes).await {
            tell(&format!("{why:#}"));
        }
        let _ = timeout(LAST_WORDS, carrier.all_ended()).await;
        let _ = handle.disconnect(russh::Disconnect::ByApplication, "the login has ended".into(), String::new()).await;
        tokio::time::sleep(LAST_WORDS).await;
    };
    tokio::select! {
        ended = session => match ended {
            // ssh need not say goodbye.
            Ok(()) | Err(russh::Error::IO(_)) => Ok(()),
            Err(why) => Err(why).context("the connection with ssh has failed"),
        },
        () = anchored => Ok(()),
    }
}

/// Runs until the other end of `stream` has been dropped, and what it wrote has been passed on.
async fn pass_stdio(stream: DuplexStream) -> Result<()> {
    let (mut input, mut output) = (Input::open(false)?, Output::open(rustix::stdio::stdout())?);
    let ((mut reader, mut writer), mut chunk) = (tokio::io::split(stream), vec![0; 4 * CHUNK]);
    let inward = async {
        while let bytes @ [_, ..] = input.read().await
            && writer.write_all(bytes).await.is_ok()
        {}
        let _ = writer.shutdown().await;
        std::future::pending().await
    };
    let outward = async {
        while let length @ 1.. = reader.read(&mut chunk).await? {
            output.write(chunk[..length].to_vec())?;
            while output.backlog() > 0 {
                output.progress().await?;
            }
        }
        std::io::Result::Ok(())
    };
    // A write fails only when ssh has gone.
    let _ = tokio::select! {
        never = inward => never,
        ended = outward => ended,
    };
    Ok(())
}
