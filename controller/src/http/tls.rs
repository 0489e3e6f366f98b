//! The certificates of HTTPS: the site's own if there is one, and else, as always for berth's own client, the built-in CA's.

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result};
use base64::Engine;
use berth_proto::tls;
use berth_proto::units::Span;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use tokio_rustls::TlsAcceptor;

use crate::certificates::{Renewing, renewal_age};
use crate::service::Service;

/// How often the site's files are read again, which something else renews.
const REREAD: Span = Span::minutes(1);

#[derive(Debug)]
struct Certificates {
    built_in: Renewing,
    site: Option<Renewing>,
}

impl ResolvesServerCert for Certificates {
    fn resolve(&self, hello: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        let site = self.site.as_ref().filter(|_| hello.server_name() != Some(tls::SERVER_NAME));
        Some(site.unwrap_or(&self.built_in).current())
    }
}

fn load_site(certificate: &Path, key: &Path) -> Result<CertifiedKey> {
    let read = |path| berth_proto::document::read_text(path).map_err(anyhow::Error::msg);
    let chain = CertificateDer::pem_slice_iter(read(certificate)?.as_bytes()).collect::<Result<Vec<_>, _>>()?;
    let key = PrivateKeyDer::from_pem_slice(read(key)?.as_bytes()).context("http.key holds no key in PEM form")?;
    anyhow::ensure!(!chain.is_empty(), "http.certificate holds no certificate in PEM form");
    Ok(CertifiedKey::from_der(chain, key, &tls::provider())?)
}

/// Writes the CA's certificate where anybody may read it, for curl's --cacert and for browsers.
fn publish(ca: &[u8], path: &Path) -> std::io::Result<()> {
    let lines: Vec<_> = ca.chunks(48).map(|line| base64::prelude::BASE64_STANDARD.encode(line)).collect();
    std::fs::write(path, format!("-----BEGIN CERTIFICATE-----\n{}\n-----END CERTIFICATE-----\n", lines.join("\n")))?;
    std::fs::set_permissions(path, std::os::unix::fs::PermissionsExt::from_mode(0o644))
}

pub(super) fn acceptor(service: &Service, address: SocketAddr, state_dir: &Path) -> Result<TlsAcceptor> {
    let (config, authority, provider) = (&service.config.http, &service.authority, tls::provider());
    let host = rustix::system::uname().nodename().to_string_lossy().into_owned();
    let own = ["localhost".into(), "127.0.0.1".into(), "::1".into(), address.ip().to_string(), host];
    let names = own.into_iter().filter(|name| name.is_ascii()).chain(config.names.clone());
    let built_in =
        authority.server_certificate(names.collect()).context("http.names holds a name that no certificate can")?;
    let interval = REREAD.min(renewal_age(service.config.controller.certificate_lifetime));
    let site = config.certificate.clone().zip(config.key.clone());
    let site = site.map(|(certificate, key)| Renewing::new(interval, move || load_site(&certificate, &key)));
    let site = site.transpose().context("cannot use http.certificate and http.key")?;
    publish(authority.certificate(), &state_dir.join("ca.pem"))?;
    let builder =
        rustls::ServerConfig::builder_with_provider(provider).with_protocol_versions(&[&rustls::version::TLS13])?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(Certificates { built_in, site }));
    config.alpn_protocols = vec![b"http/1.1".into()];
    Ok(Arc::new(config).into())
}
