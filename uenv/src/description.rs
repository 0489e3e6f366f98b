//! Parses and prints the value of `--uenv`: a list of images, each with an optional mount point.

use std::fmt;
use std::path::PathBuf;

use crate::error::Error;
use crate::label::Label;
use crate::path::{self, PATH_STARTS};

const LIST_BYTES: usize = 16 * 1024;
const LIST_ITEMS: usize = 16;

/// Where an image comes from.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Source {
    /// A label, an id or a hash.
    Label(Label),
    /// A path as it was written, so possibly relative.
    File(PathBuf),
}

/// One item of `--uenv`. Whatever [`parse_list`] returns prints as text that parses to the same value.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Description {
    pub source: Source,
    /// Absolute, below the root and without `..`.
    pub mount: Option<PathBuf>,
}

/// Parses 1 to 16 comma-separated descriptions from at most 16 KiB of text.
pub fn parse_list(text: &str) -> Result<Vec<Description>, Error> {
    split_list("--uenv", text)?.into_iter().map(Description::parse).collect()
}

pub(crate) fn split_list<'a>(option: &str, text: &'a str) -> Result<Vec<&'a str>, Error> {
    if text.len() > LIST_BYTES {
        return Err(Error::new(format!("{option} is longer than {LIST_BYTES} bytes"), "shorten it"));
    }
    let text = text.trim();
    let items: Vec<_> = text.strip_suffix(',').unwrap_or(text).split(',').collect();
    if items.len() > LIST_ITEMS {
        return Err(Error::new(format!("{option} has more than {LIST_ITEMS} items"), "ask for fewer"));
    }
    if items.contains(&"") {
        return Err(Error::new(format!("{option} has an empty item"), "give names with one comma between them"));
    }
    Ok(items)
}

impl Description {
    fn parse(text: &str) -> Result<Self, Error> {
        let is_file = text.starts_with(PATH_STARTS);
        // In a label a colon may also start a tag, which never starts as a path does.
        let (source, mount) = text
            .match_indices(':')
            .map(|(at, _)| (&text[..at], &text[at + 1..]))
            .find(|(_, after)| is_file || after.starts_with(PATH_STARTS))
            .map_or((text, None), |(source, mount)| (source, Some(mount)));
        Ok(Self {
            source: if is_file {
                Source::File(path::image_file(source)?)
            } else {
                Source::Label(Label::parse(source)?)
            },
            mount: mount.map(path::mount_point).transpose()?,
        })
    }
}

impl fmt::Display for Source {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Label(label) => label.fmt(f),
            Self::File(path) => match path.to_string_lossy() {
                text if text.starts_with(PATH_STARTS) => f.write_str(&text),
                // It would read back as a label.
                text => write!(f, "./{text}"),
            },
        }
    }
}

impl fmt::Display for Description {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.mount {
            Some(mount) => write!(f, "{}:{}", self.source, mount.display()),
            None => write!(f, "{}", self.source),
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    fn label(text: &str, mount: Option<&str>) -> Description {
        Description { source: Source::Label(Label::parse(text).unwrap()), mount: mount.map(Into::into) }
    }

    fn file(text: &str, mount: Option<&str>) -> Description {
        Description { source: Source::File(text.into()), mount: mount.map(Into::into) }
    }

    fn print(list: &[Description]) -> String {
        list.iter().map(ToString::to_string).collect::<Vec<_>>().join(",")
    }

    #[test]
    fn a_colon_starts_a_tag_or_a_mount_point() {
        assert_eq!(
            parse_list(" a:v1,a:/m,a/1:v1@*:/m,\n").unwrap(),
            [label("a:v1", None), label("a", Some("/m")), label("a/1:v1@*", Some("/m"))]
        );
    }

    #[test]
    fn only_a_leading_slash_or_dot_makes_a_file() {
        assert_eq!(
            parse_list("/my dir/a+b,../a:/m,dir/a.squashfs").unwrap(),
            [file("/my dir/a+b", None), file("../a", Some("/m")), label("dir/a.squashfs", None)]
        );
        assert_eq!(file("dir/a", None).to_string(), "./dir/a");
    }

    #[test]
    fn malformed_lists_are_refused() {
        for text in ["", ",", "a,,b", "a,,", "a, b", "a:", "a:./m", "a:/m/..", ":/m", "/a:m", "/a:", "/a ,b", "/a\0"] {
            assert!(parse_list(text).is_err(), "{text}");
        }
    }

    #[test]
    fn limits_are_exact() {
        assert!(parse_list(&"a,".repeat(LIST_ITEMS)).is_ok());
        assert!(parse_list(&"a,".repeat(LIST_ITEMS + 1)).is_err());
        assert!(parse_list(&"a".repeat(LIST_BYTES)).is_ok());
        assert!(parse_list(&"a".repeat(LIST_BYTES + 1)).is_err());
    }

    fn description() -> impl Strategy<Value = Description> {
        let name = || "[a-zA-Z0-9_][a-z0-9_.-]{0,6}";
        let field = || prop::option::of(name());
        let system = prop::option::of(prop_oneof![name(), "[*]"]);
        let label = (name(), field(), field(), system, field())
            .prop_map(|(name, version, tag, system, uarch)| Source::Label(Label { name, version, tag, system, uarch }));
        let file = "[/.][a-z/.@% é]{0,9}[a-z]".prop_map(|path| Source::File(path.into()));
        (prop_oneof![label, file], prop::option::of("(/[a-z][a-z.-]{0,4}){1,3}"))
            .prop_map(|(source, mount)| Description { source, mount: mount.map(Into::into) })
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            cases: 1024,
            rng_seed: RngSeed::Fixed(1),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn printed_lists_parse_back(list in prop::collection::vec(description(), 1..4)) {
            prop_assert_eq!(parse_list(&print(&list)), Ok(list));
        }

        #[test]
        fn any_text_round_trips_or_gives_one_line(text in r"([ab1]|[/.:,@%* -]|:/|\.\.){0,10}|(?s:.{0,12})") {
            match parse_list(&text) {
                Ok(list) => prop_assert_eq!(parse_list(&print(&list)), Ok(list)),
                Err(error) => prop_assert!(!error.to_string().contains(char::is_control)),
            }
        }
    }
}
