//! A YAML document's shape, with the line of each key and item.

use serde::Deserialize;
use serde::de::{IgnoredAny, MapAccess, SeqAccess, Visitor};
use serde_json::Value;
use serde_saphyr::Spanned;

#[derive(Default)]
pub(super) struct Node {
    /// By key or index, each with its line.
    children: Vec<(String, u64, Node)>,
    /// If it is a whole number or a boolean.
    typed: Option<Value>,
}

impl Node {
    fn child(&self, key: &str) -> Option<&(String, u64, Node)> {
        let is_like = |written: &str| written.trim().replace('-', "_").eq_ignore_ascii_case(key);
        let mut children = self.children.iter();
        children
            .clone()
            .find(|(written, ..)| written == key)
            .or_else(|| children.find(|(written, ..)| is_like(written)))
    }

    /// The line of as much of a path such as `rubric[2].needs` as is there.
    pub(super) fn line_of(&self, path: &str) -> Option<u64> {
        let keys = path.split(['.', '[', ']']).filter(|key| !key.is_empty());
        keys.scan(self, |node, key| node.child(key).map(|(_, line, child)| (*line, *node = child).0)).last()
    }

    pub(super) fn scalar(&self, path: &[&str]) -> Option<&Value> {
        path.iter().try_fold(self, |node, key| Some(&node.child(key)?.2))?.typed.as_ref()
    }

    fn typed<E>(value: impl Into<Value>) -> Result<Self, E> {
        Ok(Self { children: Vec::new(), typed: Some(value.into()) })
    }
}

impl<'de> Deserialize<'de> for Node {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        deserializer.deserialize_any(Self::default())
    }
}

impl<'de> Visitor<'de> for Node {
    type Value = Self;

    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        IgnoredAny.expecting(f)
    }

    fn visit_bool<E>(self, value: bool) -> Result<Self, E> {
        Self::typed(value)
    }

    fn visit_i64<E>(self, value: i64) -> Result<Self, E> {
        Self::typed(value)
    }

    fn visit_u64<E>(self, value: u64) -> Result<Self, E> {
        Self::typed(value)
    }

    fn visit_f64<E>(self, _: f64) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_str<E>(self, _: &str) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_unit<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_none<E>(self) -> Result<Self, E> {
        Ok(self)
    }

    fn visit_seq<A: SeqAccess<'de>>(mut self, mut items: A) -> Result<Self, A::Error> {
        while let Some(item) = items.next_element::<Spanned<Self>>()? {
            self.children.push((self.children.len().to_string(), item.referenced.line(), item.value));
        }
        Ok(self)
    }

    fn visit_map<A: MapAccess<'de>>(mut self, mut entries: A) -> Result<Self, A::Error> {
        while let Some((key, value)) = entries.next_entry::<Spanned<String>, Self>()? {
            self.children.push((key.value, key.referenced.line(), value));
        }
        Ok(self)
    }
}
