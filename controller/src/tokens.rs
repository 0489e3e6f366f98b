//! Users' and nodes' tokens. Only their hashes are kept.

use std::collections::HashMap;

use berth_proto::api;
use berth_proto::token::Token;
use berth_proto::units::Time;
use berth_proto::wire::{Code, Error};
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use crate::store::Change;

const MOST_PER_USER: usize = 1000;
const MOST_JOIN_TOKENS: usize = 20_000;
const ID_LENGTH: usize = 12;
const REVOKED: &str = "the token has been revoked";

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Bearer {
    User(String),
    /// A node that wants to join; any one, if none is named.
    Node(Option<String>),
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct TokenRecord {
    pub(crate) hash: String,
    pub(crate) bearer: Bearer,
    pub(crate) created_at: Time,
    pub(crate) expires_at: Time,
}

/// Tells whoever came in with a token that it has been revoked since. Expiry ends nothing that is already open. The
/// default is for callers who needed no token.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Standing(
    #[serde(skip)] Option<watch::Receiver<()>>,
    /// The token's hash, which is all that a follower has.
    Option<String>,
);

pub(crate) struct Tokens {
    by_hash: HashMap<String, TokenRecord>,
    /// By hash. Dropping one revokes every `Standing` of its token.
    standings: HashMap<String, watch::Sender<()>>,
    /// Not yet stored.
    pub(crate) changes: Vec<Change>,
}

fn refuse(why: &str) -> Error {
    Code::Unauthenticated.because(format!("{why}: get a new one with `berth login`, or from an admin"))
}

impl Standing {
    pub(crate) fn check(&self) -> Result<(), Error> {
        let is_revoked = self.0.as_ref().is_some_and(|token| token.has_changed().is_err());
        if is_revoked { Err(refuse(REVOKED)) } else { Ok(()) }
    }

    pub(crate) async fn revoked(self) -> Error {
        let Some(mut token) = self.0 else { return std::future::pending().await };
        let _ = token.changed().await;
        refuse(REVOKED)
    }
}

impl TokenRecord {
    fn user(&self) -> Option<&str> {
        match &self.bearer {
            Bearer::User(user) => Some(user),
            Bearer::Node(_) => None,
        }
    }

    fn view(&self) -> api::Token {
        let (id, user) = (self.hash.chars().take(ID_LENGTH).collect(), self.user().map(Into::into));
        api::Token { id, user, created_at: self.created_at, expires_at: self.expires_at, token: None }
    }
}

impl Tokens {
    pub(crate) fn new(records: Vec<TokenRecord>) -> Self {
        let by_hash = records.into_iter().map(|record| (record.hash.clone(), record)).collect();
        Self { by_hash, standings: HashMap::new(), changes: Vec::new() }
    }

    pub(crate) fn bearer(&mut self, text: &str, now: Time) -> Result<(Bearer, Standing), Error> {
        let token = Token::parse(text).map_err(|_| refuse("no valid token was given"))?;
        let record =
            self.by_hash.get(&token.hash()).ok_or_else(|| refuse("the token is unknown, revoked or long expired"))?;
        if record.expires_at <= now {
            return Err(refuse("the token has expired"));
        }
        let standing = self.standings.entry(record.hash.clone()).or_default().subscribe();
        Ok((record.bearer.clone(), Standing(Some(standing), Some(record.hash.clone()))))
    }

    /// Of a standing that has come back from a follower, perhaps from the time of another leader.
    pub(crate) fn revive(&mut self, Standing(_, hash): Standing) -> Result<Standing, Error> {
        let Some(hash) = hash else { return Ok(Standing::default()) };
        if !self.by_hash.contains_key(&hash) {
            return Err(refuse(REVOKED));
        }
        Ok(Standing(Some(self.standings.entry(hash.clone()).or_default().subscribe()), Some(hash)))
    }

    /// An expired token is kept while it has open streams, so that it can still be revoked.
    fn matters(&self, record: &TokenRecord, now: Time) -> bool {
        record.expires_at > now || self.standings.get(&record.hash).is_some_and(|standing| !standing.is_closed())
    }

    fn remove(&mut self, hash: String) {
        self.by_hash.remove(&hash);
        self.standings.remove(&hash);
        self.changes.push(Change::RemoveToken(hash));
    }

    pub(crate) fn add(
        &mut self,
        token: &Token,
        bearer: Bearer,
        now: Time,
        expires_at: Time,
    ) -> Result<api::Token, Error> {
        let record = TokenRecord { hash: token.hash(), bearer, created_at: now, expires_at };
        let spent = self.of(None).filter(|record| !self.matters(record, now)).map(|record| record.hash.clone());
        spent.collect::<Vec<_>>().into_iter().for_each(|hash| self.remove(hash));
        let most = if record.user().is_some() { MOST_PER_USER } else { MOST_JOIN_TOKENS };
        if self.by_hash.values().filter(|other| other.user() == record.user()).count() >= most {
            return Err(Code::Limit.because(format!("there are {most} such tokens, which is the limit: revoke some")));
        }
        let view = api::Token { token: Some(token.reveal()), ..record.view() };
        self.changes.push(Change::AddToken(record.clone()));
        self.by_hash.insert(record.hash.clone(), record);
        Ok(view)
    }

    /// Those of `user`, or all.
    fn of(&self, user: Option<&str>) -> impl Iterator<Item = &TokenRecord> {
        self.by_hash.values().filter(move |record| user.is_none() || record.user() == user)
    }

    pub(crate) fn list(&self, user: Option<&str>, now: Time) -> Vec<api::Token> {
        let mut views: Vec<_> =
            self.of(user).filter(|record| self.matters(record, now)).map(TokenRecord::view).collect();
        views.sort_by_key(|view| view.created_at);
        views
    }

    /// `id` is as `list` shows it, or the token itself.
    pub(crate) fn revoke(&mut self, id: &str, user: Option<&str>) -> Result<api::Token, Error> {
        let id = Token::parse(id).map_or_else(|_| id.to_lowercase(), |token| token.hash());
        let found = self.of(user).find(|record| id.len() >= ID_LENGTH && record.hash.starts_with(&id)).cloned();
        let found =
            found.ok_or_else(|| Code::NotFound.because("there is no such token: `berth token list` shows the ids"))?;
        self.remove(found.hash.clone());
        Ok(found.view())
    }
}
