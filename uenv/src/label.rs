//! Parses and prints `name[/version][:tag][@system][%uarch]`.

use std::fmt;

use crate::error::{Error, quote};

/// Names an image in a repository. An id or a hash is written as a name, and only the repository can tell them apart.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Label {
    pub(crate) name: String,
    pub(crate) version: Option<String>,
    pub(crate) tag: Option<String>,
    pub(crate) system: Option<String>,
    pub(crate) uarch: Option<String>,
}

pub(crate) const ANY_SYSTEM: &str = "*";

impl Label {
    pub(crate) fn parse(text: &str) -> Result<Self, Error> {
        let mut rest = text;
        match Self::take(&mut rest) {
            Some(label) if rest.is_empty() => Ok(label),
            _ => {
                let fault = if rest.is_empty() { "ends early".into() } else { format!("is wrong at {}", quote(rest)) };
                Err(Error::new(
                    format!("the uenv label {} {fault}", quote(text)),
                    "write name[/version][:tag][@system][%uarch], or a path that starts with '/' or '.'",
                ))
            }
        }
    }

    /// On failure `rest` starts at the fault.
    fn take(rest: &mut &str) -> Option<Self> {
        let mut label = Self { name: take_name(rest)?, version: None, tag: None, system: None, uarch: None };
        if skip(rest, "/") {
            label.version = Some(take_name(rest)?);
        }
        if skip(rest, ":") {
            label.tag = Some(take_name(rest)?);
        }
        loop {
            if label.system.is_none() && skip(rest, "@") {
                label.system = Some(if skip(rest, ANY_SYSTEM) { ANY_SYSTEM.into() } else { take_name(rest)? });
            } else if label.uarch.is_none() && skip(rest, "%") {
                label.uarch = Some(take_name(rest)?);
            } else {
                return Some(label);
            }
        }
    }
}

impl fmt::Display for Label {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.name)?;
        for (sign, field) in [('/', &self.version), (':', &self.tag), ('@', &self.system), ('%', &self.uarch)] {
            if let Some(field) = field {
                write!(f, "{sign}{field}")?;
            }
        }
        Ok(())
    }
}

pub(crate) fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || matches!(c, '_' | '-' | '.')
}

pub(crate) fn is_name(text: &str) -> bool {
    !text.is_empty() && !text.starts_with(['-', '.']) && text.chars().all(is_name_char)
}

fn take_name(rest: &mut &str) -> Option<String> {
    let (name, after) = rest.split_at(rest.find(|c| !is_name_char(c)).unwrap_or(rest.len()));
    if !is_name(name) {
        return None;
    }
    *rest = after;
    Some(name.into())
}

fn skip(rest: &mut &str, sign: &str) -> bool {
    rest.strip_prefix(sign).map(|after| *rest = after).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_field_but_the_name_is_optional() {
        for text in ["a", "_a/1.2-rc", "a:v1", "a@*", "a%gh200", "0123456789abcdef", "a/1:v1@alps%gh200"] {
            assert_eq!(Label::parse(text).unwrap().to_string(), text);
        }
    }

    #[test]
    fn system_and_uarch_come_in_either_order() {
        assert_eq!(Label::parse("a%zen2@alps").unwrap().to_string(), "a@alps%zen2");
    }

    #[test]
    fn malformed_labels_are_refused() {
        for text in ["", "-a", "a/", "a/.1", "a/1/2", "a:v1/1", "a@b:v1", "a@b@c", "a%*", "a@*b", "a::b", "a b", "é"] {
            assert!(Label::parse(text).is_err(), "{text}");
        }
    }

    #[test]
    fn the_error_shows_the_fault() {
        assert!(Label::parse("a:v1/2").unwrap_err().to_string().contains("'a:v1/2' is wrong at '/2'"));
        assert!(Label::parse("a@").unwrap_err().to_string().contains("ends early"));
    }
}
