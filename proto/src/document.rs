//! Reads the files that people write, however their editor saved them, and names the key at fault.

use std::collections::BTreeMap;
use std::io::Read;
use std::path::Path;

use serde::de::{DeserializeOwned, DeserializeSeed, Error as _, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::{Map, Value};

const FILE_LIMIT: u64 = 4 << 20;

/// The text of a file in UTF-8, UTF-16 or UTF-32, with `\n` for every kind of line end. `-` is standard input.
pub fn read_text(path: &Path) -> Result<String, String> {
    let fail = |why: &dyn std::fmt::Display| format!("cannot read {}: {why}", path.display());
    let source: Box<dyn Read> = match path.to_str() {
        Some("-") => Box::new(std::io::stdin()),
        _ => Box::new(std::fs::File::open(path).map_err(|error| fail(&error))?),
    };
    let mut bytes = Vec::new();
    source.take(FILE_LIMIT + 1).read_to_end(&mut bytes).map_err(|error| fail(&error))?;
    if bytes.len() as u64 > FILE_LIMIT {
        return Err(fail(&"it is larger than the limit of 4 MiB"));
    }
    decode(&bytes).map_err(|why| fail(&why))
}

/// As `read_text`, from bytes.
pub fn decode(bytes: &[u8]) -> Result<String, String> {
    let utf16 = |unit: fn([u8; 2]) -> u16| match bytes.as_chunks() {
        (units, []) => char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok).collect(),
        _ => None,
    };
    let utf32 = |unit: fn([u8; 4]) -> u32| match bytes.as_chunks() {
        (units, []) => units.iter().copied().map(unit).map(char::from_u32).collect(),
        _ => None,
    };
    let text: Option<String> = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(u32::from_le_bytes),
        [0, 0, ..] => utf32(u32::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(u16::from_be_bytes),
        _ => Some(String::from_utf8(bytes.to_vec()).map_err(|error| {
            let line = 1 + memchr::memchr_iter(b'\n', &bytes[..error.utf8_error().valid_up_to()]).count();
            format!("line {line} is not UTF-8: save the file as UTF-8")
        })?),
    };
    let text = text.ok_or("it is broken UTF-16 or UTF-32: save the file as UTF-8")?;
    let text = text.trim_start_matches('\u{feff}').trim_end_matches('\u{1a}');
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

pub fn parse_toml(text: &str) -> Result<Value, String> {
    toml::from_str(text).map_err(|error| {
        let line = 1 + error.span().map_or(0, |span| text.bytes().take(span.start).filter(|&b| b == b'\n').count());
        format!("line {line}: {}", error.message().trim().replace('\n', ", "))
    })
}

/// A type that is read from a document.
pub trait Document: Default + Serialize + DeserializeOwned {
    /// Every known key. An empty table takes any key; so does one with the key `*`, whose value is that of them all. A list's
    /// only item stands for each.
    fn outline() -> Value {
        serde_json::to_value(Self::default()).unwrap_or_default()
    }

    /// Known keys match in any letter case, and with `-` for `_`.
    fn from_document(value: Value) -> Result<Self, String> {
        let value = Self::spell_keys(value)?;
        serde_path_to_error::deserialize(value).map_err(|error| match error.path().to_string().as_str() {
            "." => error.inner().to_string(),
            path => format!("{path}: {}", error.inner()),
        })
    }

    fn spell_keys(value: Value) -> Result<Value, String> {
        respell(value, &Self::outline(), "")
    }
}

/// Reads YAML by an outline, so that text stays as it was written: left to guess, a parser takes `1.10` for 1.1, and
/// `no` for false.
pub struct AsWritten<'a>(pub &'a Value);

impl<'de> DeserializeSeed<'de> for AsWritten<'_> {
    type Value = Value;

    fn deserialize<D: Deserializer<'de>>(self, deserializer: D) -> Result<Value, D::Error> {
        match self.0 {
            Value::Object(_) => deserializer.deserialize_any(self),
            Value::Array(items) if !items.is_empty() => deserializer.deserialize_any(self),
            Value::Null | Value::String(_) => Option::<String>::deserialize(deserializer).map(Value::from),
            _ => Value::deserialize(deserializer),
        }
    }
}

impl<'de> Visitor<'de> for AsWritten<'_> {
    type Value = Value;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(if self.0.is_array() { "a list" } else { "a table of keys and values" })
    }

    fn visit_unit<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_none<E>(self) -> Result<Value, E> {
        Ok(Value::Null)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<Value, A::Error> {
        let outline = self.0.get(0).ok_or_else(|| A::Error::invalid_type(serde::de::Unexpected::Seq, &self))?;
        std::iter::from_fn(|| items.next_element_seed(AsWritten(outline)).transpose()).collect()
    }

    fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Value, A::Error> {
        let takes_any_key = self.0.as_object().is_some_and(Map::is_empty);
        let mut table = Map::new();
        while let Some(key) = entries.next_key::<String>()? {
            let value = match self.0.get(spelling(&key)).or(takes_any_key.then_some(&Value::Null)) {
                Some(outline) => entries.next_value_seed(AsWritten(outline))?,
                None => entries.next_value()?,
            };
            table.insert(key, value);
        }
        Ok(table.into())
    }
}

fn spelling(key: &str) -> String {
    key.trim().to_lowercase().replace('-', "_")
}

/// A count or a switch, also if it was written in quotes or as `2.0`.
fn unquoted(value: Value) -> Value {
    let text = scalar_text(value.clone()).unwrap_or_default().trim().to_lowercase();
    let count = text.strip_suffix(".0").unwrap_or(&text).parse::<u64>();
    count.map(Value::from).or_else(|_| text.parse::<bool>().map(Value::from)).unwrap_or(value)
}

fn respell(value: Value, outline: &Value, path: &str) -> Result<Value, String> {
    let known = match outline {
        Value::Array(first) if first.first().is_some_and(Value::is_object) => {
            let list = path.trim_end_matches('.');
            let Value::Array(items) = value else { return Err(format!("{list} must be a list")) };
            let spelled = items
                .into_iter()
                .enumerate()
                .map(|(index, item)| respell(item, &first[0], &format!("{list}[{index}].")));
            return spelled.collect();
        }
        Value::Object(known) if !known.is_empty() => known,
        Value::Number(_) | Value::Bool(_) => return Ok(unquoted(value)),
        _ => return Ok(value),
    };
    let Value::Object(table) = value else {
        let what = if path.is_empty() { "the document" } else { path.trim_end_matches('.') };
        return Err(format!("{what} must be a table of keys and values"));
    };
    let mut spelled = Map::new();
    for (written, value) in table {
        let (key, outline) = match known.get("*") {
            Some(any) => (written, any),
            None => {
                let key = spelling(&written);
                let outline = known.get(&key).ok_or_else(|| unknown_key(&written, &value, known, path))?;
                (key, outline)
            }
        };
        if value.is_null() {
            continue;
        }
        let value = respell(value, outline, &format!("{path}{key}."))?;
        if spelled.insert(key.clone(), value).is_some() {
            return Err(format!("the key `{path}{key}` is given twice"));
        }
    }
    Ok(Value::Object(spelled))
}

fn unknown_key(written: &str, value: &Value, known: &Map<String, Value>, path: &str) -> String {
    let mut written: String = written.chars().take(60).collect();
    let mut candidates: Vec<String> = known.keys().cloned().collect();
    let inner = known.iter().filter_map(|(key, outline)| Some((key, outline.as_object()?)));
    candidates.extend(inner.flat_map(|(key, table)| table.keys().map(move |leaf| format!("{key}.{leaf}"))));
    if let Some(leaf) = value.as_object().and_then(|table| table.keys().next()) {
        written = format!("{written}.{leaf:.60}");
    }
    let lower = written.to_lowercase();
    let distance = |candidate: &&String| {
        let leaf = candidate.rsplit('.').next().unwrap_or_default();
        strsim::damerau_levenshtein(&lower, candidate).min(strsim::damerau_levenshtein(&lower, leaf) + 1)
    };
    let nearest = candidates.iter().min_by_key(distance).map_or("", String::as_str);
    format!("unknown key `{path}{}`: the nearest known one is `{path}{nearest}`", written.escape_debug())
}

fn scalar_text(value: Value) -> Result<String, &'static str> {
    match value {
        Value::String(text) => Ok(text),
        Value::Number(_) | Value::Bool(_) => Ok(value.to_string()),
        _ => Err("expected a single value"),
    }
}

/// Text that may have been written without quotes.
pub fn scalar<'de, D: Deserializer<'de>>(deserializer: D) -> Result<String, D::Error> {
    scalar_text(Value::deserialize(deserializer)?).map_err(D::Error::custom)
}

pub fn optional_scalar<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<String>, D::Error> {
    Option::deserialize(deserializer)?.map(scalar_text).transpose().map_err(D::Error::custom)
}

pub fn scalar_map<'de, D: Deserializer<'de>>(deserializer: D) -> Result<BTreeMap<String, String>, D::Error> {
    let entries = BTreeMap::<String, Value>::deserialize(deserializer)?.into_iter();
    entries.map(|(key, value)| Ok((key, scalar_text(value).map_err(D::Error::custom)?))).collect()
}

/// A list that may have been written as its only item.
pub fn list<'de, D: Deserializer<'de>, T: DeserializeOwned>(deserializer: D) -> Result<Vec<T>, D::Error> {
    let items = match Value::deserialize(deserializer)? {
        Value::Array(items) => items,
        item => vec![item],
    };
    items.into_iter().map(|item| T::deserialize(item).map_err(D::Error::custom)).collect()
}

pub fn scalar_list<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Vec<String>, D::Error> {
    list(deserializer)?.into_iter().map(|item| scalar_text(item).map_err(D::Error::custom)).collect()
}

#[cfg(feature = "openapi")]
pub use utoipa;

/// Describes a type that is text in JSON to the OpenAPI document.
#[cfg(feature = "openapi")]
#[macro_export]
macro_rules! text_schema {
    ($name:ident, |$schema:ident| $refined:expr) => {
        const _: () = {
            use $crate::document::utoipa::{PartialSchema, ToSchema, openapi};

            impl PartialSchema for $name {
                fn schema() -> openapi::RefOr<openapi::Schema> {
                    let $schema = openapi::ObjectBuilder::new().schema_type(openapi::Type::String);
                    $refined.into()
                }
            }

            impl ToSchema for $name {}
        };
    };
}

#[cfg(not(feature = "openapi"))]
#[macro_export]
macro_rules! text_schema {
    ($($ignored:tt)*) => {};
}

/// Defines an enum of words, which read in any letter case. The first is the default.
#[macro_export]
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $first:ident = $first_word:literal $(, $variant:ident = $word:literal)* $(,)? }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub enum $name {
            #[default]
            $first,
            $($variant),*
        }

        impl $name {
            pub const ALL: &[Self] = &[Self::$first $(, Self::$variant)*];

            pub fn word(self) -> &'static str {
                match self {
                    Self::$first => $first_word,
                    $(Self::$variant => $word),*
                }
            }
        }

        $crate::text_schema!($name, |schema| schema.enum_values(Some([$first_word $(, $word)*])));

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.write_str(self.word())
            }
        }

        impl std::str::FromStr for $name {
            type Err = String;

            fn from_str(text: &str) -> Result<Self, String> {
                let found = Self::ALL.iter().find(|known| known.word().eq_ignore_ascii_case(text.trim()));
                found.copied().ok_or_else(|| format!("{text:.40?} is not one of: {}", [$first_word $(, $word)*].join(", ")))
            }
        }

        impl serde::Serialize for $name {
            fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
                serializer.serialize_str(self.word())
            }
        }

        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
                <String as serde::Deserialize>::deserialize(deserializer)?.parse().map_err(serde::de::Error::custom)
            }
        }
    };
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn files_read_the_same_however_they_were_saved() {
        let utf16 = |text: &str, bytes: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(bytes).collect::<Vec<u8>>();
        for saved in [
            b"\xef\xbb\xbfa = '\xc3\xa9'\r\n".to_vec(),
            "a = 'é'\r".into(),
            utf16("\u{feff}a = 'é'\r\n", u16::to_le_bytes),
            utf16("\u{feff}a = 'é'\n", u16::to_be_bytes),
            utf16("a = 'é'\n", u16::to_le_bytes),
            "\u{feff}a = 'é'\n".chars().flat_map(|c| u32::from(c).to_le_bytes()).collect(),
        ] {
            assert_eq!(decode(&saved).unwrap(), "a = 'é'\n");
        }
        assert!(decode(b"a\nb = '\xe9'").unwrap_err().starts_with("line 2 is not UTF-8"));
    }
}
