//! Who is calling, and what they may touch.

use std::collections::HashMap;
use std::net::IpAddr;

use berth_proto::api::Purpose;
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{Span, Time};
use berth_proto::wire::{Code, Error, Join, SandboxKey};
use nix::unistd::{Uid, User};
use serde::{Deserialize, Serialize};

use super::{Service, internal};
use crate::cluster::SessionRecord;
use crate::peers::follower;
use crate::tokens::{Bearer, Standing};

const MOST_FAILURES: u32 = 20;
const MOST_ADDRESSES: usize = 100_000;

#[derive(Serialize, Deserialize)]
pub(crate) enum Proof {
    Token(String),
    Ticket(String, Purpose),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Caller {
    pub(crate) user: String,
    pub(super) is_admin: bool,
    /// Set for a command inside a session, whose credential is good for that session alone.
    pub(super) inside: Option<SessionId>,
    pub(crate) standing: Standing,
}

/// Failed logins from each address, in the present minute.
#[derive(Default)]
pub(super) struct Failures {
    since: Time,
    by_address: HashMap<IpAddr, u32>,
}

/// A uid without a name goes by its number. NSS may block.
pub(super) fn user_name(uid: u32) -> nix::Result<String> {
    Ok(User::from_uid(Uid::from_raw(uid))?.map_or_else(|| uid.to_string(), |user| user.name))
}

impl Caller {
    pub(super) fn check_owns(&self, record: &SessionRecord) -> Result<(), Error> {
        match self.inside {
            Some(own) if own != record.id => Err(confined(own)),
            _ if record.owner != self.user => {
                Err(Code::Forbidden.because(format!("session {} belongs to another user", record.id)))
            }
            _ => Ok(()),
        }
    }

    /// An admin may see and cancel any session, but enters none.
    pub(super) fn check_oversees(&self, record: &SessionRecord) -> Result<(), Error> {
        if self.is_admin { Ok(()) } else { self.check_owns(record) }
    }

    pub(crate) fn check_outside(&self) -> Result<(), Error> {
        self.inside.map_or(Ok(()), |own| Err(confined(own)))
    }

    pub(super) fn check_admin(&self, action: &str) -> Result<(), Error> {
        self.check_outside()?;
        if self.is_admin {
            Ok(())
        } else {
            Err(Code::Forbidden.because(format!("only an admin may {action}, and the user {} is not one", self.user)))
        }
    }

    /// The user whose things alone the caller may list; `None` for an admin.
    pub(super) fn scope(&self) -> Option<&str> {
        (!self.is_admin).then_some(&self.user)
    }
}

fn confined(own: SessionId) -> Error {
    Code::Forbidden.because(format!(
        "inside session {own}, berth reaches only that session: for more, `unset BERTH_SOCKET` and log in"
    ))
}

impl Service {
    /// Counts a failed login, and refuses more of them. A valid token is never refused for this: on a login node or
    /// behind a proxy, strangers share an address.
    pub(crate) fn count_failure(&self, address: IpAddr, error: Error) -> Error {
        let (failures, now) = (&mut self.lock().failures, Time::now());
        if now.since(failures.since) >= Span::minutes(1) || failures.by_address.len() >= MOST_ADDRESSES {
            *failures = Failures { since: now, by_address: HashMap::new() };
        }
        let count = failures.by_address.entry(address).or_default();
        *count = count.saturating_add(1);
        if *count <= MOST_FAILURES {
            return error;
        }
        Code::Limit
            .because(format!("more than {MOST_FAILURES} logins from {address} have failed within a minute; {error}"))
    }

    fn user(&self, user: String) -> Caller {
        let is_admin = user == self.own_user || self.config.admins.contains(&user);
        Caller { is_admin, user, inside: None, standing: Standing::default() }
    }

    /// Finds out who has come from `address`. A follower asks the leader.
    pub(crate) async fn admit(&self, proof: Proof, address: IpAddr) -> Result<Caller, Error> {
        match self.peers.leads().await {
            true => self.judge(&proof, address),
            false => Box::pin(follower::vouch(&self.peers, proof, address)).await,
        }
    }

    pub(crate) fn judge(&self, proof: &Proof, address: IpAddr) -> Result<Caller, Error> {
        let caller = match proof {
            // Nothing was guessed, so it is not counted as a failed login.
            Proof::Token(token) if token.is_empty() => return self.caller_with_token(token),
            Proof::Token(token) => self.caller_with_token(token),
            Proof::Ticket(ticket, purpose) => self.caller_with_ticket(ticket, *purpose),
        };
        caller.map_err(|error| self.count_failure(address, error))
    }

    /// Of a caller that was admitted on a follower.
    pub(crate) fn recognize(&self, caller: Caller) -> Result<Caller, Error> {
        Ok(Caller { standing: self.with(|shared| shared.tokens.revive(caller.standing))?, ..caller })
    }

    fn caller_with_token(&self, token: &str) -> Result<Caller, Error> {
        match self.with(|shared| shared.tokens.bearer(token, Time::now()))? {
            (Bearer::User(user), standing) => Ok(Caller { standing, ..self.user(user) }),
            (Bearer::Node(_), _) => Err(Code::Unauthenticated
                .because("that is a join token, for nodes: a user needs one from `berth token create`")),
        }
    }

    pub(crate) async fn caller_with_uid(&self, uid: u32) -> Result<Caller, Error> {
        Ok(self.user(tokio::task::spawn_blocking(move || user_name(uid)).await.map_err(internal)?.map_err(internal)?))
    }

    /// An agent speaks only for sandboxes that it has been given.
    pub(crate) fn caller_inside(&self, node: &str, key: SandboxKey) -> Result<Caller, Error> {
        let is_there = |record: &&SessionRecord| record.run == key.run && record.rank_of(node).is_some();
        let owner =
            self.with(|shared| shared.cluster.record(key.id()).filter(is_there).map(|record| record.owner.clone()));
        let user =
            owner.ok_or_else(|| Code::Unauthenticated.because(format!("session {} is not running", key.session)))?;
        Ok(Caller { user, is_admin: false, inside: Some(key.id()), standing: Standing::default() })
    }

    /// The node that a join token is for, if it names one; for a job's token, how its agents' names end.
    pub(crate) fn joiner_with_token(&self, token: &str) -> Result<(Option<String>, Standing), Error> {
        let hash = berth_proto::token::Token::parse(token).map(|token| token.hash());
        if let Some(suffix) = hash.ok().and_then(|hash| self.with(|shared| shared.cluster.suffix_for_token(&hash))) {
            return Ok((Some(suffix), Standing::default()));
        }
        match self.with(|shared| shared.tokens.bearer(token, Time::now())) {
            Ok((Bearer::Node(node), standing)) => Ok((node, standing)),
            _ => Err(Code::Unauthenticated
                .because("the join token is unknown, revoked or expired: get one from `berth node join-token`")),
        }
    }

    /// Returns the node's certificate.
    pub(crate) async fn join(&self, only: Option<String>, Join { node, public_key }: Join) -> Result<Vec<u8>, Error> {
        if let Some(suffix) = only.as_ref().filter(|only| ids::is_passing(only)) {
            return self.join_job(suffix, Join { node, public_key }).await;
        }
        ids::check_name("node", &node).map_err(|why| Code::Invalid.because(why))?;
        if let Some(only) = only.filter(|only| *only != node) {
            return Err(Code::Forbidden.because(format!("the join token is for {only}, not {node}")));
        }
        if public_key.len() != 65 {
            return Err(Code::Invalid.because("the node's key is not a P-256 point"));
        }
        self.change(|shared| shared.cluster.join(&node, &ids::hex(&ids::sha256(&public_key)))).await?;
        self.authority.certify_node(&node, &public_key).map_err(internal)
    }
}
