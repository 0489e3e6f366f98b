//! The commands that tell what a session has done: `logs`, `events` and `recording`.

use std::io::IsTerminal;
use std::time::Duration;

use anyhow::Result;
use berth_proto::api::{Call, Download, Event, EventFilter, Page};
use berth_proto::ids::SessionId;
use berth_proto::wire::Code;

use crate::client::Client;
use crate::output::{Column, Output, write_out};

const COLUMNS: &[Column<Event>] = &[
    ("ID", true, |event| event.id.clone()),
    ("TIME", false, |event| format!("{:.0}", event.time)),
    ("SESSION", false, |event| event.subject.clone()),
    ("EVENT", false, |event| {
        let kind = event.kind.trim_start_matches("berth.").trim_start_matches("session.");
        kind.trim_end_matches(".v1").replace('.', " ")
    }),
    ("DETAIL", false, |event| event.data.user.iter().chain(&event.data.reason).cloned().collect::<Vec<_>>().join(": ")),
];

/// On a terminal only the text is shown: the terminal would answer old queries, and stay in old modes.
pub(super) async fn logs(client: &Client, id: SessionId, follow: bool) -> Result<()> {
    let (mut stripper, mut from) = (std::io::stdout().is_terminal().then(anstream::adapter::StripBytes::new), 0);
    let patience = if follow { Duration::MAX } else { Duration::ZERO };
    loop {
        let mut chunks = client.download(&Download::Log { id, follow, from: Some(from) }, patience).await?;
        loop {
            let chunk = match chunks.next().await {
                Ok(Some(chunk)) => chunk,
                Err(error) if follow && error.code() == Code::Unavailable => break,
                ended => return Ok(ended.map(drop)?),
            };
            let (end, bytes) = chunk.split_first_chunk().ok_or_else(crate::client::unexpected)?;
            from = u64::from_be_bytes(*end);
            let text =
                stripper.as_mut().map(|stripper| stripper.strip_next(bytes).flatten().copied().collect::<Vec<_>>());
            if !write_out(text.as_deref().unwrap_or(bytes))? {
                return Ok(());
            }
        }
    }
}

pub(super) async fn write_archive(client: &Client, what: &Download) -> Result<()> {
    anyhow::ensure!(
        !std::io::stdout().is_terminal(),
        "this is a tar archive: send it to a file, or through `| tar -x`"
    );
    write_all(client, what).await
}

pub(super) async fn write_all(client: &Client, what: &Download) -> Result<()> {
    let mut chunks = client.download(what, Duration::ZERO).await?;
    while let Some(chunk) = chunks.next().await?
        && write_out(&chunk)?
    {}
    Ok(())
}

pub(super) async fn events(client: &Client, session: Option<SessionId>, follow: bool, output: Output) -> Result<()> {
    let mut filter = EventFilter { session, ..EventFilter::default() };
    if follow {
        return follow_events(client, filter, output).await;
    }
    let mut all = Page { items: Vec::new(), next: None };
    loop {
        let page: Page<Event> = client.call(&Call::Events(filter.clone())).await?;
        all.items.extend(page.items);
        filter.after = page.next;
        if filter.after.is_none() {
            return output.print(&all, || output.table(&all.items, COLUMNS));
        }
    }
}

/// Goes on after the last event that it has shown, through any outage.
async fn follow_events(client: &Client, mut filter: EventFilter, output: Output) -> Result<()> {
    loop {
        let mut chunks = client.download(&Download::Events(filter.clone()), Duration::MAX).await?;
        loop {
            let event: Event = match chunks.next().await {
                Ok(Some(line)) => serde_json::from_slice(&line)?,
                Err(error) if error.code() != Code::Unavailable => return Err(error.into()),
                _ => break,
            };
            filter.after = event.id.parse().ok();
            let is_last = filter.session.is_some() && event.data.state.has_ended();
            if !write_out(output.line(&event, COLUMNS)?.as_bytes())? || is_last {
                return Ok(());
            }
        }
    }
}
