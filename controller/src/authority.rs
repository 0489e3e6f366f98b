//! The controller's secrets: its CA, and the seed of its other keys. They are kept apart from the database, so that a
//! copy of that gives away neither power nor users' variables.

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use berth_proto::grant::Signer;
use berth_proto::tls::{self, Credential};
use berth_proto::token::Pin;
use berth_proto::units::{Span, Time};
use berth_proto::{files, ids, quic};
use rcgen::{
    BasicConstraints, CertificateParams, DnType, ExtendedKeyUsagePurpose, IsCa, Issuer, KeyPair, KeyUsagePurpose,
};
use ring::aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use ring::hmac;
use rustls::sign::CertifiedKey;
use serde::{Deserialize, Serialize};

use crate::certificates::{Renewing, renewal_age};

const VERSION: u32 = 1;
const FILE: &str = "authority.json";
/// A certificate is valid from this long before it is made, for peers whose clock is behind.
const BACKDATING: Span = Span::minutes(30 * 24 * 60);

#[derive(Serialize, Deserialize)]
struct Secrets {
    ca: Credential,
    seed: [u8; 32],
}

pub(crate) struct Authority {
    secrets: Secrets,
    issuer: Issuer<'static, KeyPair>,
    /// Of every certificate but the CA's own, which tokens pin, and which therefore never expires.
    lifetime: Span,
    pub(crate) pin: Pin,
    pub(crate) grants: Signer,
}

struct PublicKey<'a>(&'a [u8]);

impl rcgen::PublicKeyData for PublicKey<'_> {
    fn der_bytes(&self) -> &[u8] {
        self.0
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &rcgen::PKCS_ECDSA_P256_SHA256
    }
}

fn ca_parameters() -> CertificateParams {
    let mut parameters = CertificateParams::default();
    parameters.distinguished_name.push(DnType::CommonName, "berth CA");
    parameters.is_ca = IsCa::Ca(BasicConstraints::Constrained(0));
    parameters.key_usages = vec![KeyUsagePurpose::KeyCertSign];
    parameters
}

impl Secrets {
    fn generate() -> Result<Self> {
        let key = tls::generate_key()?;
        let certificate = ca_parameters().self_signed(&KeyPair::try_from(key.as_slice())?)?.der().to_vec();
        Ok(Self { ca: Credential { certificate, key }, seed: ids::random() })
    }

    fn derive(&self, purpose: &str) -> [u8; 32] {
        let tag = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.seed), purpose.as_bytes());
        tag.as_ref().try_into().expect("SHA-256 gives 32 bytes")
    }
}

impl Authority {
    pub(crate) fn open(state_dir: &Path, lifetime: Span) -> Result<Self> {
        let path = state_dir.join(FILE);
        let secrets = match files::load(&path, VERSION)? {
            Some(secrets) => secrets,
            None => Secrets::generate().and_then(|secrets| files::save(&path, VERSION, &secrets).map(|()| secrets))?,
        };
        Ok(Self {
            issuer: Issuer::new(ca_parameters(), KeyPair::try_from(secrets.ca.key.as_slice())?),
            lifetime,
            pin: ids::sha256(&secrets.ca.certificate),
            grants: Signer::new(&secrets.derive("grants")),
            secrets,
        })
    }

    fn certify(&self, names: Vec<String>, public_key: &[u8], purpose: ExtendedKeyUsagePurpose) -> Result<Vec<u8>> {
        let mut parameters = CertificateParams::new(names)?;
        parameters.distinguished_name.push(DnType::CommonName, "berth");
        let now = rcgen::date_time_ymd(1970, 1, 1) + Span(Time::now().0).duration();
        (parameters.not_before, parameters.not_after) = (now - BACKDATING.duration(), now + self.lifetime.duration());
        parameters.extended_key_usages = vec![purpose];
        parameters.use_authority_key_identifier_extension = true;
        Ok(parameters.signed_by(&PublicKey(public_key), &self.issuer)?.der().to_vec())
    }

    pub(crate) fn certify_node(&self, node: &str, public_key: &[u8]) -> Result<Vec<u8>> {
        self.certify(vec![tls::certified_name(node)], public_key, ExtendedKeyUsagePurpose::ClientAuth)
    }

    /// A new key, certified for the name that berth's own programs ask for, and for `names`.
    fn server_key(&self, mut names: Vec<String>) -> Result<CertifiedKey> {
        let key = tls::generate_key()?;
        names.push(tls::SERVER_NAME.into());
        let certificate = self.certify(names, &tls::public_key(&key)?, ExtendedKeyUsagePurpose::ServerAuth)?;
        let (leaf, key) = Credential { certificate, key }.parts();
        Ok(CertifiedKey::from_der(vec![leaf, self.certificate().to_vec().into()], key, &tls::provider())?)
    }

    pub(crate) fn server_certificate(self: &Arc<Self>, names: Vec<String>) -> Result<Renewing> {
        let authority = self.clone();
        Renewing::new(renewal_age(self.lifetime), move || authority.server_key(names.clone()))
    }

    pub(crate) fn certificate(&self) -> &[u8] {
        &self.secrets.ca.certificate
    }

    pub(crate) fn server_config(self: &Arc<Self>) -> Result<quinn::ServerConfig> {
        let own = Arc::new(self.server_certificate(Vec::new())?);
        let mut config = quinn::ServerConfig::with_crypto(tls::server(self.certificate(), own)?);
        config.transport_config(Arc::new(quic::server_transport()));
        Ok(config)
    }

    /// With keys that outlive a restart, a peer of the former controller is reset at its first packet.
    pub(crate) fn endpoint_config(&self) -> quinn::EndpointConfig {
        let ids = u64::from_le_bytes(std::array::from_fn(|index| self.secrets.derive("connection ids")[index]));
        let mut config = quic::endpoint_config(None);
        config.reset_key(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, &self.secrets.derive("resets"))));
        config.cid_generator(move || Box::new(quinn_proto::HashedConnectionIdGenerator::from_key(ids)));
        // With any interval, quinn answers only one packet of a batch. A reset is smaller than what it answers.
        config.min_reset_interval(std::time::Duration::ZERO);
        config
    }

    /// Each purpose has a key of its own.
    pub(crate) fn sealer(&self, purpose: &str) -> Sealer {
        Sealer(LessSafeKey::new(
            UnboundKey::new(&AES_256_GCM, &self.secrets.derive(purpose)).expect("AES-256 takes 32 bytes"),
        ))
    }
}

/// Encrypts what is stored. What was sealed with one `context` opens with no other.
pub(crate) struct Sealer(LessSafeKey);

impl Sealer {
    pub(crate) fn seal(&self, context: &[u8], mut secret: Vec<u8>) -> Vec<u8> {
        let nonce = ids::random::<NONCE_LEN>();
        let sealed =
            self.0.seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(context), &mut secret);
        sealed.expect("it is far below AES-GCM's limit");
        [&nonce[..], &secret].concat()
    }

    pub(crate) fn unseal(&self, context: &[u8], mut sealed: Vec<u8>) -> Option<Vec<u8>> {
        let (nonce, rest) = sealed.split_first_chunk_mut()?;
        Some(self.0.open_in_place(Nonce::assume_unique_for_key(*nonce), Aad::from(context), rest).ok()?.to_vec())
    }
}
