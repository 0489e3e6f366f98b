//! `berth login`, and `berth web`, which logs a browser in.

use std::io::{BufRead, Read, Write};
use std::net::SocketAddr;

use anyhow::{Context, Result};
use berth_proto::api::{Call, Identity, Purpose, Ticket};
use rustix::termios::{self, LocalModes, OptionalActions};

use crate::arguments::Login;
use crate::client::Client;
use crate::credentials::{self, Credentials, variable};
use crate::output::{print, remark};

pub(super) async fn run(flags: &Login) -> Result<()> {
    let token = flags.token.clone().or_else(|| variable("BERTH_TOKEN"));
    let socket =
        flags.socket.clone().or_else(|| credentials::find_socket().filter(|_| flags.url.is_none() && token.is_none()));
    let credentials = match socket {
        Some(socket) => Credentials::obtain(&socket).await?,
        None => {
            let url =
                flags.url.clone().or_else(|| variable("BERTH_URL")).or(Credentials::load()?.map(|stored| stored.url));
            let url = url.context("no controller runs on this machine: name one, with `berth login HOST:PORT`")?;
            Credentials { url, token: token.map_or_else(read_token, Ok)?.trim().into(), socket: None }
        }
    };
    let client = Client::new(Credentials { socket: None, ..credentials.clone() })?;
    let identity: Identity = client.call(&Call::Whoami).await?;
    client.close().await;
    credentials.save()?;
    remark(format_args!(
        "Logged in to {} as {}{}.",
        credentials.url,
        identity.user,
        if identity.admin { ", an admin" } else { "" }
    ));
    Ok(())
}

fn read_token() -> Result<String> {
    let stdin = std::io::stdin();
    let modes = termios::tcgetattr(&stdin).ok();
    if let Some(mut quiet) = modes.clone() {
        write!(std::io::stderr(), "[berth] Token, from `berth token create`: ")?;
        // Without signals, Ctrl-C cannot leave the terminal mute; it ends the line instead.
        quiet.local_modes = (quiet.local_modes - LocalModes::ECHO - LocalModes::ISIG) | LocalModes::ECHONL;
        quiet.special_codes[termios::SpecialCodeIndex::VEOL] = quiet.special_codes[termios::SpecialCodeIndex::VINTR];
        termios::tcsetattr(&stdin, OptionalActions::Now, &quiet)?;
    }
    let mut limited = stdin.lock().take(4096);
    let read = match &modes {
        Some(_) => limited.fill_buf().map(<[u8]>::to_vec),
        None => limited.bytes().collect(),
    };
    modes.iter().try_for_each(|modes| termios::tcsetattr(&stdin, OptionalActions::Now, modes))?;
    // A token is ASCII, so this also reads one that was saved with a byte-order mark or as UTF-16.
    Ok(read?.into_iter().filter(u8::is_ascii_graphic).map(char::from).collect())
}

/// The ticket follows a `#`, so that it reaches no log on the way.
pub(super) async fn web(client: &Client) -> Result<()> {
    let identity: Identity = client.call(&Call::Whoami).await?;
    let Ticket { ticket, .. } = client.call(&Call::Ticket { purpose: Purpose::Login }).await?;
    let site = match identity.public_url {
        Some(url) => url,
        None => {
            let place = client.place().await.unwrap_or(identity.address);
            let is_loopback = place.parse::<SocketAddr>().is_ok_and(|address| address.ip().is_loopback());
            format!("{}://{place}", if is_loopback { "http" } else { "https" })
        }
    };
    remark("This link logs a browser in as you. It works once, within 5 minutes.");
    print(format_args!("{}/#login={ticket}", site.trim_end_matches('/')))
}
