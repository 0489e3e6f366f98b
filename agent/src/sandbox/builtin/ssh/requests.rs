//! What the SSH server does with each of the client's messages.

use std::fmt::Display;

use anyhow::{Context, Result};
use bytes::Bytes;

use super::Server;
use super::agent::AgentSocket;
use super::channel::{Channel, LARGEST_DATA, Peer, WINDOW};
use super::dialler::Target;
use super::message::{self, Fields, Message};
use crate::sandbox::program::say;

const CONNECT_FAILED: u32 = 2;

fn peer(fields: &mut Fields<'_>) -> Result<Peer> {
    Ok(Peer { id: fields.number()?, window: fields.number()?, largest_data: fields.number()? })
}

impl Server {
    /// Returns whether the client stays.
    pub(super) fn obey(&mut self, whole: Bytes) -> Result<bool> {
        let mut fields = Fields(&whole);
        match fields.byte()? {
            message::DISCONNECT => return Ok(false),
            message::IGNORE | message::UNIMPLEMENTED | message::DEBUG => {}
            message::KEXINIT => self.keys.exchange(&mut self.transport, Some(whole))?,
            message::SERVICE_REQUEST => {
                self.transport.send(Message::new(message::SERVICE_ACCEPT).string(fields.string()?))?
            }
            // Whatever name it gives, the controller has checked that it is the owner.
            message::USERAUTH_REQUEST => self.transport.send(Message::new(message::USERAUTH_SUCCESS))?,
            message::GLOBAL_REQUEST => self.refuse_global(&mut fields)?,
            message::CHANNEL_OPEN => self.open(&mut fields)?,
            kind @ message::CHANNEL_OPEN_CONFIRMATION..=message::CHANNEL_FAILURE => {
                self.obey_on_channel(kind, &mut fields)?
            }
            _ => self.transport.send(Message::new(message::UNIMPLEMENTED).number(self.transport.last_taken()))?,
        }
        Ok(true)
    }

    /// A refusal is also the answer that a keepalive expects.
    fn refuse_global(&mut self, fields: &mut Fields<'_>) -> Result<()> {
        if matches!(fields.string()?, b"tcpip-forward" | b"streamlocal-forward@openssh.com") {
            say(format_args!("ssh -R is not supported: leave it out, or forward the other way, with -L."));
        }
        if fields.flag()? { self.transport.send(Message::new(message::REQUEST_FAILURE)) } else { Ok(()) }
    }

    fn open(&mut self, fields: &mut Fields<'_>) -> Result<()> {
        let (kind, peer) = (fields.string()?, peer(fields)?);
        let target = match kind {
            b"session" => return self.confirm(Channel::for_login(peer)),
            b"direct-tcpip" => Target::Port(fields.text()?, fields.number()?),
            b"direct-streamlocal@openssh.com" => Target::Path(fields.text()?),
            _ => return self.decline(peer, "berth has no such kind of channel"),
        };
        self.dialler.dial(peer, target).or_else(|why| self.decline(peer, why))
    }

    /// Returns its number.
    pub(super) fn add(&mut self, channel: Channel) -> Result<u32> {
        Ok(self.channels.insert(channel).try_into()?)
    }

    pub(super) fn confirm(&mut self, channel: Channel) -> Result<()> {
        let confirmation = channel.message(message::CHANNEL_OPEN_CONFIRMATION).number(self.add(channel)?);
        self.transport.send(confirmation.number(WINDOW).number(LARGEST_DATA))
    }

    pub(super) fn decline(&mut self, peer: Peer, why: impl Display) -> Result<()> {
        let failure = Message::new(message::CHANNEL_OPEN_FAILURE).number(peer.id).number(CONNECT_FAILED);
        self.transport.send(failure.string(why.to_string()).string(""))
    }

    fn obey_on_channel(&mut self, kind: u8, fields: &mut Fields<'_>) -> Result<()> {
        let index = fields.number()? as usize;
        let channel = self.channels.get_mut(index).context("the ssh client names a channel that is not open")?;
        match kind {
            message::CHANNEL_OPEN_CONFIRMATION => channel.peer = peer(fields)?,
            message::CHANNEL_OPEN_FAILURE => drop(self.channels.remove(index)),
            message::CHANNEL_WINDOW_ADJUST => {
                channel.peer.window = channel.peer.window.saturating_add(fields.number()?)
            }
            message::CHANNEL_DATA => channel.receive(fields.string()?)?,
            message::CHANNEL_EOF => channel.receive_end(),
            message::CHANNEL_CLOSE => channel.receive_close(),
            message::CHANNEL_REQUEST if !channel.is_closed() => {
                let (name, wants_answer) = (fields.string()?, fields.flag()?);
                let is_granted = grant(name, fields, channel, &mut self.agent);
                let is_granted = is_granted.inspect_err(|why| say(format_args!("{why:#}"))).unwrap_or(false);
                if wants_answer {
                    let answer = if is_granted { message::CHANNEL_SUCCESS } else { message::CHANNEL_FAILURE };
                    self.transport.send(channel.message(answer))?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

/// Returns whether the request is one that is served.
fn grant(name: &[u8], fields: &mut Fields<'_>, channel: &mut Channel, agent: &mut Option<AgentSocket>) -> Result<bool> {
    let Some(login) = &mut channel.login else { return Ok(false) };
    let command = match name {
        b"shell" => login.shell(None),
        b"exec" => login.shell(Some(fields.string()?)),
        b"subsystem" if fields.string()? == b"sftp" => login.sftp_server()?,
        b"env" => return login.set_variable(fields),
        b"pty-req" => return login.open_terminal(fields).map(|()| true),
        b"window-change" => return login.resize(fields).map(|()| true),
        b"signal" => return login.signal(&fields.text()?).map(|()| true),
        b"eow@openssh.com" => {
            channel.close_output();
            return Ok(true);
        }
        b"auth-agent-req@openssh.com" if agent.is_none() => {
            *agent = Some(AgentSocket::listen().context("cannot make the socket for ssh -A")?);
            return Ok(true);
        }
        other => return Ok(other == b"auth-agent-req@openssh.com"),
    };
    let ends = login.start(command, agent.as_ref().map(AgentSocket::path).as_deref())?;
    channel.join(ends);
    Ok(true)
}
