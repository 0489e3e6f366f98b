//! `skip_when`: a Jinja expression over the session, its template, its variables and the steps that have ended.

use std::collections::BTreeMap;

use minijinja::Environment;
use serde_json::{Value, json};

use crate::cluster::{SessionRecord, TemplateRecord};

/// Short enough that its nesting cannot be deep.
const LONGEST: usize = 500;
const FUEL: u64 = 5000;
pub(super) const SESSION: [&str; 8] = ["id", "name", "owner", "tenant", "vcluster", "nodes", "class", "reservation_id"];
pub(super) const TEMPLATE: [&str; 2] = ["name", "version"];
pub(super) const STEP: [&str; 6] = ["state", "exit_code", "attempts", "succeeded", "failed", "skipped"];

/// With a few filters and tests alone: others, such as `range`, could be made to do much work for little fuel.
fn environment() -> Environment<'static> {
    use minijinja::{filters, tests};
    let mut environment = Environment::empty();
    environment.set_fuel(Some(FUEL));
    environment.add_filter("int", filters::int);
    environment.add_filter("string", filters::string);
    environment.add_filter("lower", filters::lower);
    environment.add_filter("length", filters::length);
    environment.add_test("none", tests::is_none);
    environment.add_test("startingwith", tests::is_startingwith);
    environment
}

fn describe(error: &minijinja::Error) -> String {
    format!("{:.200}", error.detail().map_or_else(|| error.kind().to_string(), Into::into))
}

/// The dotted names that it uses.
pub(super) fn names(text: &str) -> Result<Vec<String>, String> {
    if text.len() > LONGEST || text.trim().is_empty() {
        return Err(format!("it must have 1 to {LONGEST} characters"));
    }
    let environment = environment();
    let mut names: Vec<_> = environment
        .compile_expression(text)
        .map_err(|error| describe(&error))?
        .undeclared_variables(true)
        .into_iter()
        .collect();
    names.sort();
    Ok(names)
}

/// A variable's value, with the type of the template's own, if its text can have that.
pub(crate) fn typed(text: &str, default: &Value) -> Option<Value> {
    match default {
        Value::Bool(_) => text.to_lowercase().parse::<bool>().ok().map(Value::from),
        Value::Number(_) => text.parse::<i64>().ok().map(Value::from),
        _ => Some(text.into()),
    }
}

fn evaluate(text: &str, context: &Value) -> Result<minijinja::Value, minijinja::Error> {
    environment().compile_expression(text)?.eval(context)
}

/// Finds the filters, tests and functions that do not exist, which compiling does not.
pub(super) fn try_out(text: &str, variables: &BTreeMap<String, Value>) -> Result<(), String> {
    use minijinja::ErrorKind::{UnknownFilter, UnknownFunction, UnknownMethod, UnknownTest};
    match evaluate(text, &json!({"variables": variables, "session": {}, "template": {}, "steps": {}})) {
        Err(error) if matches!(error.kind(), UnknownFilter | UnknownFunction | UnknownMethod | UnknownTest) => {
            Err(describe(&error))
        }
        _ => Ok(()),
    }
}

pub(crate) fn holds(text: &str, record: &SessionRecord, stored: &TemplateRecord) -> Result<bool, String> {
    let view = json!(record.view());
    let session: BTreeMap<_, _> = SESSION.iter().map(|&key| (key, &view[key])).collect();
    let variables = record
        .request
        .variables
        .iter()
        .map(|(name, text)| (name, stored.template.variables.get(name).and_then(|default| typed(text, default))));
    let steps = record.work.steps.iter().map(|step| {
        let mut fields = json!(step);
        STEP[3..].iter().for_each(|&state| fields[state] = (step.state.word() == state).into());
        (&step.name, fields)
    });
    let context = json!({
        "session": session,
        "template": {"name": stored.template.name, "version": stored.version},
        "variables": variables.collect::<BTreeMap<_, _>>(),
        "steps": steps.collect::<BTreeMap<_, _>>(),
    });
    evaluate(text, &context).map(|value| value.is_true()).map_err(|error| describe(&error))
}
