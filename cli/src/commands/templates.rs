//! `berth template`.

use anyhow::{Result, anyhow};
use berth_proto::api::{Call, Page, Template as Definition, TemplateEntry};
use berth_proto::document::{self, Document};
use berth_proto::wire::Code;
use serde_json::{Value, json};

use crate::arguments::lifecycle::Template;
use crate::client::Client;
use crate::output::{Column, remark};

const COLUMNS: &[Column<TemplateEntry>] = &[
    ("NAME", false, |entry| entry.template.name.clone()),
    ("VERSION", false, |entry| entry.version.to_string()),
    ("WARM", false, |entry| format!("{}/{}", entry.warm_ready, entry.template.warm)),
    ("CHECKS", false, |entry| entry.template.rubric.len().to_string()),
    ("APPLIED", true, |entry| format!("{:.0}", entry.created_at)),
    ("DESCRIPTION", false, |entry| entry.template.description.clone().unwrap_or_default()),
];

/// Leaves out what is the default anyway.
fn shorten(value: &mut Value, outline: &Value) {
    match value {
        Value::Array(items) => items.iter_mut().for_each(|item| shorten(item, &outline[0])),
        Value::Object(table) => table.retain(|key, value| {
            let is_default = *value == outline[key];
            shorten(value, &outline[key]);
            !is_default && *value != json!([]) && *value != json!({})
        }),
        _ => {}
    }
}

pub(super) async fn run(client: &Client, command: Template) -> Result<()> {
    match command {
        Template::Apply { file } => {
            let text = document::read_text(&file).map_err(|why| anyhow!(why))?;
            let applied = client.call::<TemplateEntry>(&Call::ApplyTemplate { text }).await;
            let entry = applied.map_err(|error| match error.code() {
                Code::Invalid => anyhow!("{}: {error}", file.display()),
                _ => error.into(),
            })?;
            remark(format_args!("The template {} is at version {}.", entry.template.name, entry.version));
        }
        Template::List(output) => {
            let page: Page<TemplateEntry> = client.call(&Call::Templates).await?;
            output.print(&page, || output.table(&page.items, COLUMNS))?;
        }
        Template::Show { name, version, output } => {
            let entry: TemplateEntry = client.call(&Call::Template { name, version }).await?;
            let mut short = json!(entry.template);
            shorten(&mut short, &Definition::outline());
            let text = serde_saphyr::to_string(&short)?;
            output.print(&entry, || format!("# Version {}\n{text}", entry.version))?;
        }
        Template::Delete { name } => {
            client.call::<TemplateEntry>(&Call::DeleteTemplate { name: name.clone() }).await?;
            remark(format_args!("The template {name} is deleted."));
        }
    }
    Ok(())
}
