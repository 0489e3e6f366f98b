//! Users' and nodes' tokens. Only their hashes are kept.

use std::collections::HashMap;

use berth_proto::api;
use berth_proto::token::Token;
use berth_proto::units::Time;
use berth_proto::wire::{Code, Error};
use serde::{Deserialize, Serialize};

use crate::store::Change;

const MOST_PER_USER: usize = 1000;
const MOST_JOIN_TOKENS: usize = 20_000;
const ID_LENGTH: usize = 12;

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

pub(crate) struct Tokens {
    by_hash: HashMap<String, TokenRecord>,
    /// Not yet stored.
    pub(crate) changes: Vec<Change>,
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
        Self { by_hash: records.into_iter().map(|record| (record.hash.clone(), record)).collect(), changes: Vec::new() }
    }

    pub(crate) fn bearer(&self, text: &str, now: Time) -> Result<&Bearer, Error> {
        let refuse = |why: &str| {
            Code::Unauthenticated.because(format!("{why}: get a new one with `berth login`, or from an admin"))
        };
        let token = Token::parse(text).map_err(|_| refuse("no valid token was given"))?;
        let record =
            self.by_hash.get(&token.hash()).ok_or_else(|| refuse("the token is unknown, revoked or long expired"))?;
        if record.expires_at <= now { Err(refuse("the token has expired")) } else { Ok(&record.bearer) }
    }

    pub(crate) fn add(
        &mut self,
        token: &Token,
        bearer: Bearer,
        now: Time,
        expires_at: Time,
    ) -> Result<api::Token, Error> {
        let record = TokenRecord { hash: token.hash(), bearer, created_at: now, expires_at };
        self.changes.extend(
            self.by_hash.extract_if(|_, record| record.expires_at <= now).map(|(hash, _)| Change::RemoveToken(hash)),
        );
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
        let mut views: Vec<_> = self.of(user).filter(|record| record.expires_at > now).map(TokenRecord::view).collect();
        views.sort_by_key(|view| view.created_at);
        views
    }

    /// `id` is as `list` shows it, or the token itself.
    pub(crate) fn revoke(&mut self, id: &str, user: Option<&str>) -> Result<api::Token, Error> {
        let id = Token::parse(id).map_or_else(|_| id.to_lowercase(), |token| token.hash());
        let found = self.of(user).find(|record| id.len() >= ID_LENGTH && record.hash.starts_with(&id)).cloned();
        let found =
            found.ok_or_else(|| Code::NotFound.because("there is no such token: `berth token list` shows the ids"))?;
        self.by_hash.remove(&found.hash);
        self.changes.push(Change::RemoveToken(found.hash.clone()));
        Ok(found.view())
    }
}
