//! The database. Its SQL keeps to what SQLite and PostgreSQL share. Keystrokes and output never come here.

mod copy;
mod database;
mod lease;
mod reader;
#[cfg(test)]
mod tests;
mod writer;

use anyhow::{Context, Result};

pub(crate) use self::copy::{back_up, copy};
pub(crate) use self::database::Database;
pub(crate) use self::lease::{Lease, Term};
pub(crate) use self::reader::Store;
pub(crate) use self::writer::{Change, Writer};
use crate::authority::Authority;

pub(crate) async fn open(database: &Database, authority: &Authority) -> Result<(Store, Writer)> {
    let connection = Some(database.prepare().await?);
    let store = Store { pool: database.readers()?, database: database.clone() };
    Ok((store, Writer { database: database.clone(), connection, sealer: authority.sealer("sealing"), epoch: None }))
}

fn parse_all<T: serde::de::DeserializeOwned>(records: &[String]) -> Result<Vec<T>> {
    records.iter().map(|record| serde_json::from_str(record).context("a record in the database is damaged")).collect()
}

/// PostgreSQL's text cannot hold NUL, and one value that it refuses would hold up every later write.
fn text(value: &str) -> String {
    value.replace('\0', "\u{fffd}")
}
