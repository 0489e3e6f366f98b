//! Orders that the controller signs and the keeper checks, so that the keeper need not trust the mux.

use std::collections::BTreeSet;

use prost::Message;
use ring::signature::{ED25519, Ed25519KeyPair, KeyPair, UnparsedPublicKey};

use crate::ids::random_id;
use crate::units::{Span, Time};
use crate::wire::{Grant, Order, SandboxKey, order};

/// It is also how far a node's clock may run ahead of the controller's.
pub const LIFETIME: Span = Span::minutes(2);

pub struct Signer(Ed25519KeyPair);

impl Signer {
    pub fn new(seed: &[u8; 32]) -> Self {
        Self(Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed"))
    }

    pub fn public_key(&self) -> [u8; 32] {
        self.0.public_key().as_ref().try_into().expect("an Ed25519 key is 32 bytes")
    }

    pub fn sign(&self, node: &str, instance: u64, sandbox: SandboxKey, kind: order::Kind, now: Time) -> Grant {
        let order = Order {
            node: node.into(),
            instance,
            nonce: random_id(),
            expires_at_ms: (now + LIFETIME).0,
            sandbox: Some(sandbox),
            kind: Some(kind),
        };
        let order = order.encode_to_vec();
        Grant { signature: self.0.sign(&order).as_ref().to_vec(), order }
    }
}

pub struct Checker {
    key: [u8; 32],
    node: String,
    instance: u64,
    /// Expiry and nonce of each grant that was used and has not yet expired.
    used: BTreeSet<(Time, u64)>,
    /// Never goes back, or a step of the clock would revive grants that `used` has forgotten.
    forgotten: Time,
}

/// Why a grant was refused. If it is genuine, `sandbox` says whom to tell.
#[derive(Debug)]
pub struct Refusal {
    pub sandbox: Option<SandboxKey>,
    pub why: &'static str,
}

impl Checker {
    pub fn new(key: [u8; 32], node: String, instance: u64) -> Self {
        Self { key, node, instance, used: BTreeSet::new(), forgotten: Time(0) }
    }

    pub fn redeem(&mut self, grant: &Grant, now: Time) -> Result<(SandboxKey, order::Kind), Refusal> {
        let refuse = |why| Refusal { sandbox: None, why };
        let key = UnparsedPublicKey::new(&ED25519, self.key);
        key.verify(&grant.order, &grant.signature).map_err(|_| refuse("the grant is not signed by the controller"))?;
        let order = Order::decode(grant.order.as_slice()).unwrap_or_default();
        let (Some(sandbox), Some(kind)) = (order.sandbox, order.kind) else {
            return Err(refuse("the grant is of an unknown kind: upgrade the agent"));
        };
        if order.node != self.node || order.instance != self.instance {
            return Err(refuse("the grant is for another agent"));
        }
        while let Some(&(expiry, _)) = self.used.first().filter(|(expiry, _)| *expiry < now) {
            self.forgotten = expiry;
            self.used.pop_first();
        }
        let expiry = Time(order.expires_at_ms);
        if expiry < now || expiry <= self.forgotten {
            let why = "the grant has expired: set the clocks of the node and the controller within 2 minutes";
            return Err(Refusal { sandbox: Some(sandbox), why });
        }
        if !self.used.insert((expiry, order.nonce)) {
            return Err(refuse("the grant has been used before"));
        }
        Ok((sandbox, kind))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_grant_works_once_on_one_agent_for_a_short_time() {
        let signer = Signer::new(&[1; 32]);
        let sign = |signer: &Signer, node, instance| {
            signer.sign(node, instance, SandboxKey::default(), order::Kind::DeadlineMs(5), Time(0))
        };
        let mut checker = Checker::new(signer.public_key(), "n1".into(), 7);
        let mut refusal = |grant: &Grant, now| checker.redeem(grant, Time(now)).err().map_or("", |refusal| refusal.why);
        let grant = sign(&signer, "n1", 7);
        assert_eq!(refusal(&grant, 0), "");
        assert!(refusal(&grant, 1).contains("used before"));
        assert!(refusal(&sign(&signer, "n2", 7), 0).contains("another agent"));
        assert!(refusal(&sign(&signer, "n1", 8), 0).contains("another agent"));
        assert!(refusal(&sign(&Signer::new(&[2; 32]), "n1", 7), 0).contains("not signed"));
        assert!(refusal(&sign(&signer, "n1", 7), LIFETIME.0 + 1).contains("expired"));
        assert!(refusal(&grant, 0).contains("expired"), "a clock that steps back revives nothing");
    }
}
