//! What the server does with each of ssh's requests.

use std::collections::HashMap;
use std::time::Duration;

use berth_proto::wire::program::Builtin;
use berth_proto::wire::{self, HostPort, Keepalive, Login, Program, Size, login};
use russh::server::{Auth, ChannelOpenHandle, Handler, Msg, Response, Session, VerifiedPublicKey};
use russh::{Channel, ChannelId, Pty, Sig};
use tokio::sync::{mpsc, oneshot};

use super::anchor::Wish;
use super::channel::{Carrier, Writer};
use super::table::{Inbox, Order, WINDOW};
use super::{modes, tell};

/// russh renews a window as data arrives, whether or not a program takes it. To stop reading from ssh would also hold up
/// the credit for that program's output, and deadlock `cat`. So the window is shrunk to this, the least that russh still
/// renews, and each renewal is put off for a moment.
const TRICKLE: u32 = 2;
const TRICKLE_PAUSE: Duration = Duration::from_millis(5);

type Result<T = ()> = std::result::Result<T, russh::Error>;

/// A session channel that has no program yet.
struct Draft {
    writer: Writer,
    inbox: Inbox,
    program: Program,
    size: Option<Size>,
}

pub(super) struct Requests {
    carrier: Carrier,
    drafts: HashMap<ChannelId, Draft>,
    /// Until the anchor has been asked for the agent's socket.
    anchor: Option<mpsc::UnboundedSender<Wish>>,
    agent_path: Option<String>,
}

fn answer(id: ChannelId, is_granted: bool, session: &mut Session) -> Result {
    if is_granted { session.channel_success(id) } else { session.channel_failure(id) }
}

fn refuse_remote_forwarding() -> Result<bool> {
    tell("ssh -R is not supported: leave it out, or forward the other way, with -L.");
    Ok(false)
}

impl Requests {
    pub(super) fn new(carrier: Carrier, anchor: mpsc::UnboundedSender<Wish>) -> Self {
        Self { carrier, drafts: HashMap::new(), anchor: Some(anchor), agent_path: None }
    }

    /// What goes wrong on the node is told on stderr and by the exit code.
    fn start(&mut self, id: ChannelId, kind: Option<login::Kind>, session: &mut Session) -> Result {
        let Some(Draft { writer, inbox, mut program, size }) = self.drafts.remove(&id) else {
            return session.channel_failure(id);
        };
        program.variables.extend(self.agent_path.clone().map(|path| ("SSH_AUTH_SOCK".into(), path)));
        let mut open = self.carrier.open(Builtin::Login(Login { kind }));
        let Program { builtin, argv, .. } = open.program.take().unwrap_or_default();
        (open.program, open.size) = (Some(Program { builtin, argv, pipes: size.is_none(), ..program }), size);
        self.carrier.log_in(open, writer, inbox);
        session.channel_success(id)
    }

    fn order(&self, id: ChannelId, order: Order) -> Result {
        self.carrier.table.send(id, order);
        Ok(())
    }
}

/// Any login is accepted: the controller has checked that this process is the owner's.
impl Handler for Requests {
    type Error = russh::Error;

    async fn auth_none(&mut self, _: &str) -> Result<Auth> {
        Ok(Auth::Accept)
    }

    async fn auth_password(&mut self, _: &str, _: &str) -> Result<Auth> {
        Ok(Auth::Accept)
    }

    async fn auth_publickey(&mut self, _: &str, _: VerifiedPublicKey<'_>) -> Result<Auth> {
        Ok(Auth::Accept)
    }

    async fn auth_keyboard_interactive<'a>(&'a mut self, _: &str, _: &str, _: Option<Response<'a>>) -> Result<Auth> {
        Ok(Auth::Accept)
    }

    async fn channel_open_session(
        &mut self,
        channel: Channel<Msg>,
        reply: ChannelOpenHandle,
        session: &mut Session,
    ) -> Result {
        self.carrier.table.forget_ended(session);
        let (id, (_, writer)) = (channel.id(), channel.split());
        let inbox = self.carrier.table.add(id, true);
        self.drafts.insert(id, Draft { writer, inbox, program: Program::default(), size: None });
        reply.accept().await;
        Ok(())
    }

    async fn channel_open_direct_tcpip(
        &mut self,
        channel: Channel<Msg>,
        host: &str,
        port: u32,
        _: &str,
        _: u32,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result {
        self.carrier.connect(Builtin::HostPort(HostPort { host: host.into(), port }), channel, Some(reply));
        Ok(())
    }

    async fn channel_open_direct_streamlocal(
        &mut self,
        channel: Channel<Msg>,
        path: &str,
        reply: ChannelOpenHandle,
        _: &mut Session,
    ) -> Result {
        self.carrier.connect(Builtin::Socket(path.into()), channel, Some(reply));
        Ok(())
    }

    async fn tcpip_forward(&mut self, _: &str, _: &mut u32, _: &mut Session) -> Result<bool> {
        refuse_remote_forwarding()
    }

    async fn streamlocal_forward(&mut self, _: &str, _: &mut Session) -> Result<bool> {
        refuse_remote_forwarding()
    }

    async fn x11_request(&mut self, id: ChannelId, _: bool, _: &str, _: &str, _: u32, session: &mut Session) -> Result {
        session.channel_failure(id)
    }

    async fn pty_request(
        &mut self,
        id: ChannelId,
        term: &str,
        cols: u32,
        rows: u32,
        width_px: u32,
        height_px: u32,
        wanted: &[(Pty, u32)],
        session: &mut Session,
    ) -> Result {
        let Some(draft) = self.drafts.get_mut(&id) else { return session.channel_failure(id) };
        draft.size = Some(Size { rows, cols, width_px, height_px });
        draft.program.termios = Some(modes::termios(wanted));
        draft.program.variables.insert("TERM".into(), term.into());
        session.channel_success(id)
    }

    /// The node passes over those that a caller may not set.
    async fn env_request(&mut self, id: ChannelId, name: &str, value: &str, session: &mut Session) -> Result {
        let set = self.drafts.get_mut(&id).map(|draft| draft.program.variables.insert(name.into(), value.into()));
        answer(id, set.is_some(), session)
    }

    /// It waits, so that the socket is there before the program is.
    async fn agent_request(&mut self, _: ChannelId, _: &mut Session) -> Result<bool> {
        if let Some(anchor) = self.anchor.take() {
            let (wish, path) = oneshot::channel();
            let _ = anchor.send(wish);
            self.agent_path = path.await.ok();
        }
        Ok(self.agent_path.is_some())
    }

    async fn shell_request(&mut self, id: ChannelId, session: &mut Session) -> Result {
        self.start(id, None, session)
    }

    async fn exec_request(&mut self, id: ChannelId, command: &[u8], session: &mut Session) -> Result {
        self.start(id, Some(login::Kind::Command(command.into())), session)
    }

    async fn subsystem_request(&mut self, id: ChannelId, name: &str, session: &mut Session) -> Result {
        match name {
            "sftp" => self.start(id, Some(login::Kind::Sftp(Keepalive {})), session),
            _ => session.channel_failure(id),
        }
    }

    async fn window_change_request(
        &mut self,
        id: ChannelId,
        cols: u32,
        rows: u32,
        width_px: u32,
        height_px: u32,
        session: &mut Session,
    ) -> Result {
        self.order(id, Order::Resize(Size { rows, cols, width_px, height_px }))?;
        session.channel_success(id)
    }

    async fn signal(&mut self, id: ChannelId, signal: Sig, session: &mut Session) -> Result {
        let name = if let Sig::Custom(name) = signal { name } else { format!("{signal:?}") };
        // The node would end the stream over one that it does not take.
        if let Err(why) = wire::signal_named(&name) {
            tell(&why.message);
            return session.channel_failure(id);
        }
        self.order(id, Order::Signal(name))?;
        session.channel_success(id)
    }

    fn adjust_window(&mut self, _: ChannelId, _: u32) -> u32 {
        if self.carrier.table.is_congested() { TRICKLE } else { WINDOW }
    }

    async fn data(&mut self, id: ChannelId, data: &[u8], session: &mut Session) -> Result {
        if session.window_size(&id) <= TRICKLE && self.carrier.table.is_congested() {
            tokio::time::sleep(TRICKLE_PAUSE).await;
        }
        self.order(id, Order::Input(data.into()))
    }

    async fn channel_eof(&mut self, id: ChannelId, _: &mut Session) -> Result {
        self.order(id, Order::EndInput)
    }

    async fn channel_close(&mut self, id: ChannelId, _: &mut Session) -> Result {
        self.drafts.remove(&id);
        self.carrier.table.remove(id);
        Ok(())
    }
}
