//! Tickets: what a browser puts in a URL in place of a token. They are held only in memory.

use std::collections::HashMap;

use berth_proto::api::{self, Purpose};
use berth_proto::ids;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{Code, Error};

use super::{Caller, Service};
use crate::tokens::Bearer;

const MOST_PER_USER: usize = 256;
/// Of the token that a login link gives.
const BROWSER_LIFETIME: Span = Span::minutes(12 * 60);

#[derive(Default)]
pub(super) struct Tickets(HashMap<[u8; 32], (Caller, Purpose, Time)>);

impl Service {
    pub(super) fn issue_ticket(&self, caller: &Caller, purpose: Purpose) -> Result<api::Ticket, Error> {
        caller.check_outside()?;
        let (now, ticket) = (Time::now(), ids::hex(&ids::random::<24>()));
        let expires_at = now + if purpose == Purpose::Login { Span::minutes(5) } else { Span::seconds(30) };
        let Tickets(tickets) = &mut self.lock().tickets;
        tickets.retain(|_, (.., expiry)| *expiry > now);
        if tickets.values().filter(|(holder, ..)| holder.user == caller.user).count() >= MOST_PER_USER {
            return Err(
                Code::Limit.because(format!("{} has {MOST_PER_USER} unused tickets, which is the limit", caller.user))
            );
        }
        tickets.insert(ids::sha256(ticket.as_bytes()), (caller.clone(), purpose, expires_at));
        Ok(api::Ticket { ticket, expires_at })
    }

    pub(crate) fn caller_with_ticket(&self, ticket: &str, purpose: Purpose) -> Result<Caller, Error> {
        match self.lock().tickets.0.remove(&ids::sha256(ticket.as_bytes())) {
            Some((caller, issued_for, expiry)) if issued_for == purpose && expiry > Time::now() => {
                caller.standing.check().map(|()| caller)
            }
            _ => {
                Err(Code::Unauthenticated
                    .because("the link has been used, or has expired: `berth web` prints a new one"))
            }
        }
    }

    pub(crate) async fn browser_token(&self, caller: Caller) -> Result<api::Token, Error> {
        self.make_token(Bearer::User(caller.user), BROWSER_LIFETIME.min(self.config.limits.token_lifetime)).await
    }
}
