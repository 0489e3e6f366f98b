//! Sends events to webhooks. The events table is the outbox: an event is stored with its change, and a webhook's cursor
//! passes it only once it has been taken. So each arrives in order and at least once.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use base64::Engine;
use base64::prelude::BASE64_STANDARD as BASE64;
use berth_proto::config::Webhook;
use berth_proto::units::Time;
use berth_proto::{api, document, tls};
use ring::hmac;
use tracing::{info, warn};

use crate::service::Service;
use crate::store::Change;

const PAGE: u32 = 100;
const PATIENCE: Duration = Duration::from_secs(15);
const FIRST_WAIT: Duration = Duration::from_millis(100);
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct Courier {
    service: Arc<Service>,
    /// Of its cursor.
    name: String,
    url: reqwest::Url,
    key: hmac::Key,
    client: reqwest::Client,
    position: u64,
}

/// As Standard Webhooks has it, a secret that starts with `whsec_` is base64. Any other is taken as it is.
fn key_of(webhook: &Webhook) -> Result<hmac::Key> {
    let in_file = webhook.secret_file.as_deref().map(document::read_text).transpose().map_err(|why| anyhow!(why))?;
    let secret = in_file
        .or(webhook.secret.clone())
        .filter(|secret| !secret.trim().is_empty())
        .context("it needs a secret, or a secret_file")?;
    let bytes = secret.trim().strip_prefix("whsec_").map_or(Ok(secret.trim().into()), |encoded| BASE64.decode(encoded));
    Ok(hmac::Key::new(hmac::HMAC_SHA256, &bytes.context("after whsec_, its secret must be base64")?))
}

impl Courier {
    /// A webhook that is new hears of what happens from now on.
    pub(crate) async fn new(service: Arc<Service>, name: &str, webhook: &Webhook) -> Result<Self> {
        let url = reqwest::Url::parse(&webhook.url).context("its url is no URL")?;
        ensure!(["http", "https"].contains(&url.scheme()), "its url must start with https:// or http://");
        let _ = Arc::unwrap_or_clone(tls::provider()).install_default();
        let client = reqwest::Client::builder().timeout(PATIENCE).redirect(reqwest::redirect::Policy::none());
        let client = if url.scheme() == "http" { client.tls_certs_only([]) } else { client }.build()?;
        let (name, key) = (format!("webhook {name}"), key_of(webhook)?);
        let stored = service.store.cursor(&name).await?;
        let position = service.with(|shared| {
            let position = stored.unwrap_or(shared.cluster.last_event());
            shared.changes.push(Change::Cursor(name.clone(), position));
            position
        });
        Ok(Self { service, name, url, key, client, position })
    }

    pub(crate) async fn run(mut self) {
        let mut wait = FIRST_WAIT;
        loop {
            self.service.events_beyond(self.position).await;
            let (before, result) = (self.position, self.deliver_page().await);
            if self.position > before {
                self.service.with(|shared| shared.changes.push(Change::Cursor(self.name.clone(), self.position)));
                if std::mem::replace(&mut wait, FIRST_WAIT) > FIRST_WAIT {
                    info!(webhook = self.name, "webhook_recovered");
                }
            }
            if let Err(error) = result {
                warn!(webhook = self.name, event = self.position + 1, error = format!("{error:#}"), "webhook_failed");
                tokio::time::sleep(wait).await;
                wait = LONGEST_WAIT.min(wait * 2);
            }
        }
    }

    async fn deliver_page(&mut self) -> Result<()> {
        self.service.stored().await?;
        for event in self.service.store.events(None, None, self.position, PAGE).await? {
            let number = event.id;
            self.deliver(&event.view()).await?;
            self.position = number;
        }
        Ok(())
    }

    async fn deliver(&self, event: &api::Event) -> Result<()> {
        let (body, now) = (serde_json::to_string(event)?, (Time::now().0 / 1000).to_string());
        let signature = BASE64.encode(hmac::sign(&self.key, format!("{}.{now}.{body}", event.id).as_bytes()));
        let request = self.client.post(self.url.clone()).header("content-type", "application/cloudevents+json");
        let request = request
            .header("webhook-id", &event.id)
            .header("webhook-timestamp", now)
            .header("webhook-signature", format!("v1,{signature}"));
        // A URL can hold a secret.
        let status = request.body(body).send().await.map_err(reqwest::Error::without_url)?.status();
        ensure!(status.is_success(), "it answered {status}");
        Ok(())
    }
}
