//! TLS: a client trusts the one CA that its token pins, and nothing else.

use std::sync::Arc;

use anyhow::{Context, Result};
use quinn_proto::crypto::rustls::{QuicClientConfig, QuicServerConfig};
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_ASN1_SIGNING as P256, EcdsaKeyPair, KeyPair};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::{ParsedCertificate, ResolvesServerCert, WebPkiClientVerifier};
use rustls::{CertificateError, DigitallySignedStruct, Error, RootCertStore, SignatureScheme};
use serde::{Deserialize, Serialize};

use crate::ids::sha256;
use crate::token::Pin;
use crate::units::Time;

const ALPN: &[u8] = b"berth";
/// The name in every controller's certificate: the pin, not DNS, tells one from another.
pub const SERVER_NAME: &str = "berth";
const WRONG_CA: &str = "its certificate is not the one that the token pins, so this is another cluster";

/// A certificate and its key, as DER and PKCS #8.
#[derive(Clone, Serialize, Deserialize)]
pub struct Credential {
    pub certificate: Vec<u8>,
    pub key: Vec<u8>,
}

impl Credential {
    pub fn parts(&self) -> (CertificateDer<'static>, PrivateKeyDer<'static>) {
        (self.certificate.clone().into(), PrivateKeyDer::Pkcs8(self.key.clone().into()))
    }
}

pub fn generate_key() -> Result<Vec<u8>> {
    Ok(EcdsaKeyPair::generate_pkcs8(&P256, &SystemRandom::new()).ok().context("cannot make a key")?.as_ref().to_vec())
}

pub fn public_key(key: &[u8]) -> Result<Vec<u8>> {
    let pair = EcdsaKeyPair::from_pkcs8(&P256, key, &SystemRandom::new()).ok().context("the key is damaged")?;
    Ok(pair.public_key().as_ref().to_vec())
}

#[allow(deprecated, reason = "ring has no post-quantum key exchange, but it builds with a C compiler alone")]
pub fn provider() -> Arc<CryptoProvider> {
    use rustls::crypto::ring::{cipher_suite as suite, default_provider};
    let cipher_suites = vec![suite::TLS13_AES_128_GCM_SHA256, suite::TLS13_CHACHA20_POLY1305_SHA256];
    Arc::new(CryptoProvider { cipher_suites, ..default_provider() })
}

pub fn client(pin: Pin, node: Option<&Credential>) -> Result<Arc<QuicClientConfig>> {
    let mut config = pinned(pin, node)?;
    config.alpn_protocols = vec![ALPN.into()];
    Ok(Arc::new(config.try_into()?))
}

/// For QUIC, and for the WebSocket that a client falls back to.
pub fn pinned(pin: Pin, node: Option<&Credential>) -> Result<rustls::ClientConfig> {
    let provider = provider();
    let verifier = Arc::new(Pinned { pin, algorithms: provider.signature_verification_algorithms });
    let builder = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .dangerous()
        .with_custom_certificate_verifier(verifier);
    let mut config = match node.map(Credential::parts) {
        Some((certificate, key)) => builder.with_client_auth_cert(vec![certificate], key)?,
        None => builder.with_no_client_auth(),
    };
    config.resumption = rustls::client::Resumption::disabled();
    Ok(config)
}

/// Agents show a certificate from `ca`; clients show none, and send a token on each stream.
pub fn server(ca: &[u8], own: Arc<dyn ResolvesServerCert>) -> Result<Arc<QuicServerConfig>> {
    let mut roots = RootCertStore::empty();
    roots.add(ca.into())?;
    let agents =
        WebPkiClientVerifier::builder_with_provider(roots.into(), provider()).allow_unauthenticated().build()?;
    let mut config = rustls::ServerConfig::builder_with_provider(provider())
        .with_protocol_versions(&[&rustls::version::TLS13])?
        .with_client_cert_verifier(agents)
        .with_cert_resolver(own);
    config.alpn_protocols = vec![ALPN.into()];
    // No resumption, and so no 0-RTT data, which could be replayed.
    config.send_tls13_tickets = 0;
    Ok(Arc::new(config.try_into()?))
}

#[derive(Debug)]
struct Pinned {
    pin: Pin,
    algorithms: WebPkiSupportedAlgorithms,
}

impl ServerCertVerifier for Pinned {
    fn verify_server_cert(
        &self,
        leaf: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        _ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        let ca = chain.iter().find(|ca| sha256(ca) == self.pin).ok_or_else(|| Error::General(WRONG_CA.into()))?;
        let mut roots = RootCertStore::empty();
        roots.add(ca.clone())?;
        let leaf = ParsedCertificate::try_from(leaf)?;
        rustls::client::verify_server_cert_signed_by_trust_anchor(&leaf, &roots, &[], now, self.algorithms.all)?;
        rustls::client::verify_server_name(&leaf, name)?;
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        Err(rustls::PeerIncompatible::Tls13RequiredForQuic.into())
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        rustls::crypto::verify_tls13_signature(message, certificate, signature, &self.algorithms)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.algorithms.supported_schemes()
    }
}

/// The name in a node's certificate. A hash, since not every node's name is one that DNS allows.
pub fn certified_name(node: &str) -> String {
    format!("{}.node", crate::ids::hex(&sha256(node.as_bytes())[..24]))
}

/// The public key in a certificate that the handshake has checked, if it was issued to `node`.
pub fn key_of_node(certificate: &CertificateDer<'_>, node: &str) -> Option<Vec<u8>> {
    const P256_POINT: usize = 65;
    let parsed = ParsedCertificate::try_from(certificate).ok()?;
    rustls::client::verify_server_name(&parsed, &certified_name(node).try_into().ok()?).ok()?;
    Some(parsed.subject_public_key_info().last_chunk::<P256_POINT>()?.to_vec())
}

/// When a certificate expires. rustls tells that only in refusing one, so this one is shown to it at the end of time.
pub fn expiry(certificate: &CertificateDer<'_>) -> Option<Time> {
    let (parsed, end) = (ParsedCertificate::try_from(certificate).ok()?, std::time::Duration::MAX);
    let (roots, end) = (RootCertStore::empty(), UnixTime::since_unix_epoch(end));
    match rustls::client::verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], end, &[]) {
        Err(Error::InvalidCertificate(CertificateError::ExpiredContext { not_after, .. })) => {
            Some(Time(not_after.as_secs() * 1000))
        }
        _ => None,
    }
}

/// What to tell a person about a failed handshake, if trust was the cause.
pub fn distrust(error: &impl std::fmt::Display) -> Option<&'static str> {
    error.to_string().contains(WRONG_CA).then_some(WRONG_CA)
}
