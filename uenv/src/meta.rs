//! Reads an image's `meta/env.json`. Like the CSCS tool, it skips unknown fields and malformed variables.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde_json::Value;

use crate::error::Error;
use crate::expand::is_variable_name;
use crate::path::mount_point;
use crate::view::{Edit, View};

/// The size of the largest `env.json`, in bytes.
pub const META_LIMIT: u64 = 1024 * 1024;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// What an image says about itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Meta {
    pub(crate) name: String,
    mount: Option<PathBuf>,
    pub(crate) default_view: Option<String>,
    /// `None` is a view in the old format, which has only a shell script.
    pub(crate) views: BTreeMap<String, Option<View>>,
}

impl Meta {
    /// Parses at most [`META_LIMIT`] bytes of JSON, with or without a byte order mark.
    pub fn parse(env_json: &[u8]) -> Result<Meta, Error> {
        if env_json.len() as u64 > META_LIMIT {
            return Err(invalid(&format!("is larger than {META_LIMIT} bytes")));
        }
        let json: Value = serde_json::from_slice(env_json.strip_prefix(BYTE_ORDER_MARK).unwrap_or(env_json))
            .map_err(|error| invalid(&format!("is not JSON ({error})")))?;
        if !json.is_object() {
            return Err(invalid("is not a JSON object"));
        }
        Ok(Meta {
            name: text(&json, "name")?.unwrap_or("unnamed").into(),
            mount: text(&json, "mount")?
                .map(mount_point)
                .transpose()
                .map_err(|_| invalid("has a 'mount' that is not a plain absolute path like /user-environment"))?,
            default_view: text(&json, "default-view")?.map(Into::into),
            views: members(&json["views"]).map(|(name, json)| (name.clone(), json.get("env").map(view))).collect(),
        })
    }

    /// Where the image was built to be mounted: absolute, below the root and without `..`.
    pub fn mount(&self) -> Option<&Path> {
        self.mount.as_deref()
    }
}

fn invalid(fault: &str) -> Error {
    Error::new(format!("the image's env.json {fault}"), "pull or build the image again")
}

fn text<'a>(json: &'a Value, key: &str) -> Result<Option<&'a str>, Error> {
    match &json[key] {
        Value::Null => Ok(None),
        Value::String(text) => Ok(Some(text)),
        _ => Err(invalid(&format!("has a '{key}' that is not a string"))),
    }
}

fn members(json: &Value) -> impl Iterator<Item = (&String, &Value)> {
    json.as_object().into_iter().flatten()
}

fn view(env: &Value) -> View {
    let variables = |kind| members(&env["values"][kind]).filter(|(name, _)| is_variable_name(name));
    let scalars: BTreeMap<_, _> = variables("scalar")
        .filter(|(_, value)| value.is_string() || value.is_null())
        .map(|(name, value)| (name.clone(), value.as_str().map(Into::into)))
        .collect();
    let lists = variables("list")
        .filter(|(name, _)| !scalars.contains_key(*name))
        .filter_map(|(name, edits)| {
            let edits: Vec<_> = edits.as_array()?.iter().filter_map(edit).collect();
            (!edits.is_empty()).then(|| (name.clone(), edits))
        })
        .collect();
    View { scalars, lists }
}

fn edit(json: &Value) -> Option<Edit> {
    let entries =
        json["value"].as_array()?.iter().map(|entry| entry.as_str().map(Into::into)).collect::<Option<_>>()?;
    Some(match json.get("op")?.as_str() {
        Some("set") => Edit::Set(entries),
        Some("prepend") => Edit::Prepend(entries),
        Some("append") => Edit::Append(entries),
        // The CSCS tool takes every other operation for `unset` too.
        _ => Edit::Unset,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_mount_point_is_optional_and_so_is_a_byte_order_mark() {
        assert_eq!(Meta::parse(b"{}").unwrap().mount(), None);
        assert_eq!(Meta::parse(b"\xef\xbb\xbf{\"mount\":\"/m/\"}").unwrap().mount(), Some(Path::new("/m")));
    }

    #[test]
    fn bad_files_are_refused() {
        for json in ["", "[]", "{", r#"{"name":1}"#, r#"{"mount":"/a/../etc"}"#, &"[".repeat(100_000)] {
            assert!(Meta::parse(json.as_bytes()).is_err(), "{json}");
        }
    }

    #[test]
    fn the_size_limit_is_exact() {
        let mut json = b"{}".to_vec();
        json.resize(META_LIMIT.try_into().unwrap(), b' ');
        assert!(Meta::parse(&json).is_ok());
        json.push(b' ');
        assert!(Meta::parse(&json).is_err());
    }

    #[test]
    fn malformed_variables_are_skipped_and_a_scalar_beats_a_list() {
        let json = br#"{"views": {"old": 1, "empty": {"env": []}, "v": {"env": {"values": {
            "scalar": {"BOTH": "s", "GONE": null, "NUMBER": 1, "A=B": "s", "": "s"},
            "list": {
                "BOTH": [{"op": "set", "value": []}],
                "BAD": [1, {"op": "set"}, {"value": []}, {"op": "set", "value": "a"}, {"op": "set", "value": [1]}],
                "GOOD": [{"op": "other", "value": []}, {"op": "set", "value": ["a"]}, {"op": "append", "value": []}]
            }}}}}}"#;
        let expected = View {
            scalars: [("BOTH".into(), Some("s".into())), ("GONE".into(), None)].into(),
            lists: [("GOOD".into(), vec![Edit::Unset, Edit::Set(vec!["a".into()]), Edit::Append(vec![])])].into(),
        };
        let views = Meta::parse(json).unwrap().views;
        assert_eq!([&views["old"], &views["empty"], &views["v"]], [&None, &Some(View::default()), &Some(expected)]);
    }
}
