//! How results and messages are printed. Text from elsewhere never reaches the terminal as a control sequence.

use std::fmt::Display;
use std::io::Write;

use anyhow::Result;
use berth_proto::words;
use serde::Serialize;

words!(Format { Table = "table", Wide = "wide", Json = "json", Yaml = "yaml" });

#[derive(Clone, Copy, clap::Args)]
pub(crate) struct Output {
    /// table, wide, json or yaml
    #[arg(short = 'o', long = "output", value_name = "FORMAT", default_value = "table")]
    format: Format,
}

/// A heading, whether only `-o wide` shows it, and its cell for an item.
pub(crate) type Column<T> = (&'static str, bool, fn(&T) -> String);

pub(crate) fn harmless(text: &str) -> String {
    text.chars().map(|c| if c.is_control() { ' ' } else { c }).collect()
}

/// One line of berth's own words.
pub(crate) fn message(text: impl Display) -> String {
    format!("[berth] {}", harmless(&text.to_string()))
}

pub(crate) fn say(text: impl Display) {
    let _ = std::io::stderr().write_all((message(text) + "\n").as_bytes());
}

/// Says what only a person needs to hear.
pub(crate) fn remark(text: impl Display) {
    if rustix::termios::isatty(std::io::stderr()) {
        say(text);
    }
}

/// Returns whether anybody still reads. A reader that has gone is no failure.
pub(crate) fn write_out(bytes: &[u8]) -> Result<bool> {
    let mut stdout = std::io::stdout();
    match stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        Err(error) if error.kind() != std::io::ErrorKind::BrokenPipe => Err(error.into()),
        written => Ok(written.is_ok()),
    }
}

pub(crate) fn print(text: impl Display) -> Result<()> {
    write_out(format!("{}\n", text.to_string().trim_end()).as_bytes()).map(drop)
}

pub(crate) fn or_dash(value: Option<impl Display>) -> String {
    value.map_or("-".into(), |value| value.to_string())
}

pub(crate) fn align(rows: impl IntoIterator<Item = Vec<String>>) -> String {
    let rows: Vec<Vec<_>> = rows.into_iter().map(|row| row.iter().map(|cell| harmless(cell)).collect()).collect();
    let width = |column: usize| rows.iter().filter_map(|row| Some(row.get(column)?.chars().count())).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line =
        |row: &Vec<String>| row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}  ")).collect::<String>();
    rows.iter().map(|row| line(row).trim_end().to_owned() + "\n").collect()
}

impl Output {
    pub(crate) fn print(self, value: &impl Serialize, for_people: impl FnOnce() -> String) -> Result<()> {
        print(match self.format {
            Format::Table | Format::Wide => for_people(),
            Format::Json => serde_json::to_string_pretty(value)?,
            Format::Yaml => serde_saphyr::to_string(value)?,
        })
    }

    /// One item of a list that has no end.
    pub(crate) fn line<T: Serialize>(self, item: &T, columns: &[Column<T>]) -> Result<String> {
        Ok(match self.format {
            Format::Table | Format::Wide => {
                let shown = columns.iter().filter(|(_, is_wide, _)| !is_wide || self.format == Format::Wide);
                align([shown.map(|(_, _, cell)| cell(item)).collect()])
            }
            Format::Json => serde_json::to_string(item)? + "\n",
            Format::Yaml => format!("---\n{}", serde_saphyr::to_string(item)?),
        })
    }

    pub(crate) fn table<T>(self, items: &[T], columns: &[Column<T>]) -> String {
        let shown = || columns.iter().filter(|(_, is_wide, _)| !is_wide || self.format == Format::Wide);
        let rows = items.iter().map(|item| shown().map(|(_, _, cell)| cell(item)).collect());
        align([shown().map(|(heading, ..)| heading.to_string()).collect()].into_iter().chain(rows))
    }
}
