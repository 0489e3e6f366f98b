//! Reads a template's text, and checks it. Every complaint names its line.

mod check;
pub(crate) mod expression;
mod lines;

use std::collections::HashMap;

use berth_proto::api::{StepPlan, Template};
use berth_proto::document::{AsWritten, Document};
use berth_proto::units::Span;
use serde::Deserialize;
use serde::de::DeserializeSeed;
use serde_json::Value;

use self::lines::Node;

const LARGEST: usize = 1 << 20;

struct Written(Value);

impl<'de> Deserialize<'de> for Written {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        AsWritten(&Template::outline()).deserialize(deserializer).map(Self)
    }
}

pub(crate) fn variable_text(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Null => String::new(),
        other => other.to_string(),
    }
}

pub(crate) fn parse(text: &str) -> Result<Template, String> {
    if text.len() > LARGEST {
        return Err("it is larger than the limit of 1 MiB".into());
    }
    if text.trim().is_empty() {
        return Err("it is empty: a template needs a name at least".into());
    }
    let tree = serde_saphyr::from_str::<Node>(text).unwrap_or_default();
    let value = serde_json::from_str(text).or_else(|_| serde_saphyr::from_str(text).map(|Written(value)| value));
    let value = value.map_err(|error| error.without_snippet().to_string())?;
    let at_line = |path: &str, why: String| match tree.line_of(path) {
        Some(line) => format!("line {line}: {why}"),
        None => why,
    };
    let mut template = Template::from_document(value).map_err(|why| at_line(path_in(&why), why.clone()))?;
    for (name, value) in &mut template.variables {
        // `3` and `true` keep their type, for skip_when; `1.10` and `no` stay as they were written.
        let typed = tree
            .scalar(&["variables", name])
            .filter(|typed| typed.to_string().eq_ignore_ascii_case(&variable_text(value)));
        *value = typed.cloned().unwrap_or_else(|| {
            if value.is_i64() || value.is_boolean() { value.clone() } else { variable_text(value).into() }
        });
    }
    check::all(&template).map_err(|(path, why)| at_line(&path, why))?;
    Ok(template)
}

/// The key that a document's error is about.
fn path_in(why: &str) -> &str {
    match why.split_once('`') {
        Some(("unknown key " | "the key ", rest)) => rest.split('`').next().unwrap_or_default(),
        _ => why.split([':', ' ']).next().unwrap_or_default(),
    }
}

/// The steps in an order in which each follows all that it needs, or else the index of one that is part of a cycle.
fn ordered(steps: &[StepPlan]) -> Result<Vec<&StepPlan>, usize> {
    let (mut order, mut left): (Vec<&StepPlan>, Vec<_>) = (Vec::new(), steps.iter().enumerate().collect());
    let unmet = |step: &StepPlan, left: &[(usize, &StepPlan)]| {
        left.iter().position(|(_, other)| step.needs.contains(&other.name))
    };
    while let Some(free) = left.iter().position(|(_, step)| unmet(step, &left).is_none()) {
        order.push(left.remove(free).1);
    }
    if left.is_empty() {
        return Ok(order);
    }
    // Following unmet needs for as many steps as there are must end within a cycle.
    Err(left[(0..left.len()).fold(0, |at, _| unmet(left[at].1, &left).unwrap_or(at))].0)
}

/// The longest chain of timeouts in setup.
pub(crate) fn longest_setup(template: &Template) -> Span {
    let mut ends = HashMap::new();
    for step in ordered(&template.pipelines.setup).unwrap_or_default() {
        let start = step.needs.iter().filter_map(|need| ends.get(need)).max().copied().unwrap_or(0);
        ends.insert(&step.name, start + step.timeout.0);
    }
    Span(ends.into_values().max().unwrap_or(0))
}

#[cfg(test)]
mod tests;
