//! What makes a template sound, beyond its keys and types.

use std::collections::{BTreeSet, HashMap};

use berth_proto::api::{Grader, Pipeline, SessionRequest, StepPlan, Template};
use berth_proto::ids::check_name;
use berth_proto::units::Span;

use super::{expression, ordered, variable_text};
use crate::cluster::{check_form, variable_name};

const MOST_STEPS: usize = 200;
const MOST_NAMES: usize = 200;
const MOST_WARM: u32 = 500;
/// Linux passes no longer string to a program.
const LONGEST_SCRIPT: usize = 120 << 10;

/// The key at fault, and why.
type Fault = (String, String);

fn require(holds: bool, path: &str, why: impl std::fmt::Display) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err((path.into(), why.to_string())) }
}

fn is_script(text: &str) -> bool {
    !text.trim().is_empty() && text.len() <= LONGEST_SCRIPT && !text.contains('\0')
}

/// They become the names of environment variables.
fn names<'a>(key: &str, names: impl Iterator<Item = &'a String>) -> Result<(), Fault> {
    let mut seen = BTreeSet::new();
    for name in names {
        let (path, is_plain) =
            (format!("{key}.{name}"), name.chars().all(|c| c.is_ascii_alphanumeric() || "-_".contains(c)));
        require(
            is_plain && (1..=64).contains(&name.len()),
            &path,
            format_args!("{name:.70?} in {key}: use 1 to 64 letters, digits, `-` and `_`"),
        )?;
        require(
            seen.insert(variable_name("", name)),
            &path,
            format_args!("{key} has {name} twice, counting `-` as `_` and ignoring case"),
        )?;
    }
    require(seen.len() <= MOST_NAMES, key, format_args!("a template has {MOST_NAMES} {key} at most"))
}

pub(super) fn all(template: &Template) -> Result<(), Fault> {
    require(!template.name.is_empty(), "name", "a template needs a name")?;
    check_name("template", &template.name).map_err(|why| ("name".into(), why))?;
    let session = &template.session;
    let is_general = session.template.is_none()
        && session.timeslot_start.or(session.timeslot_end).is_none()
        && session.variables.is_empty();
    require(is_general, "session", "a template's session has no template, variables or timeslot of its own")?;
    let variables = template.variables.iter().map(|(name, value)| (name.clone(), variable_text(value))).collect();
    check_form(&SessionRequest { template: Some(String::new()), variables, ..session.clone() }, None)
        .map_err(|why| ("session".into(), why))?;
    names("variables", template.variables.keys())?;
    names("ports", template.ports.iter())?;
    require(template.warm <= MOST_WARM, "warm", format_args!("warm is {MOST_WARM} at most"))?;
    require(template.health.iter().all(|text| is_script(text)), "health", "health is a command of 120 KiB at most")?;
    require(template.health_interval >= Span(100), "health_interval", "health_interval is 100ms or more")?;
    require(
        template.evidence.len() <= MOST_NAMES,
        "evidence",
        format_args!("evidence has {MOST_NAMES} patterns at most"),
    )?;
    for (index, pattern) in template.evidence.iter().enumerate() {
        let is_within = !pattern.is_empty() && !pattern.starts_with('/') && pattern.split('/').all(|part| part != "..");
        let why = format_args!("the evidence {pattern:.100?} is no path or glob within the workspace");
        require(is_within && glob::Pattern::new(pattern).is_ok(), &format!("evidence[{index}]"), why)?;
    }
    require(
        template.grader == Grader::Rubric || template.rubric.is_empty(),
        "grader",
        "an outside grader leaves no use for a rubric",
    )?;
    Pipeline::ALL.iter().try_for_each(|&pipeline| steps(template, pipeline))
}

fn steps(template: &Template, pipeline: Pipeline) -> Result<(), Fault> {
    let (steps, list) = (
        template.steps(pipeline),
        if pipeline == Pipeline::Grading { "rubric".into() } else { format!("pipelines.{pipeline}") },
    );
    require(steps.len() <= MOST_STEPS, &list, format_args!("{list} has {MOST_STEPS} steps at most"))?;
    for (index, step) in steps.iter().enumerate() {
        one(template, pipeline, &steps[..index], step).map_err(|(key, why)| (format!("{list}[{index}].{key}"), why))?;
    }
    let order = ordered(steps).map_err(|index| {
        (
            format!("{list}[{index}].needs"),
            format!("the step {} is part of a cycle: by way of `needs`, it needs itself", steps[index].name),
        )
    })?;
    let mut before = HashMap::<_, BTreeSet<_>>::new();
    for step in order {
        let needs = step.needs.iter().flat_map(|need| before[need].iter().copied().chain([need])).collect();
        before.insert(&step.name, needs);
    }
    for (index, step) in steps.iter().enumerate() {
        let Some(text) = &step.skip_when else { continue };
        let is_prepared = template.warm > 0 && pipeline == Pipeline::Setup && !step.always;
        let checked = expression::names(text).and_then(|names| {
            names.iter().try_for_each(|name| known(template, pipeline, &before[&step.name], is_prepared, name))
        });
        checked.and_then(|()| expression::try_out(text, &template.variables)).map_err(|why| {
            (format!("{list}[{index}].skip_when"), format!("the skip_when of {} is a bad expression: {why}", step.name))
        })?;
    }
    Ok(())
}

fn one(template: &Template, pipeline: Pipeline, earlier: &[StepPlan], step: &StepPlan) -> Result<(), Fault> {
    let name = &step.name;
    let is_line = !name.trim().is_empty() && name.chars().count() <= 100 && !name.contains(char::is_control);
    require(is_line, "name", "a step needs a name, of one line and 100 characters at most")?;
    require(earlier.iter().all(|other| other.name != *name), "name", format_args!("there are two steps named {name}"))?;
    require(is_script(&step.run), "run", format_args!("the step {name} needs `run`, a command of 120 KiB at most"))?;
    require(step.timeout > Span(0), "timeout", "a timeout is above 0")?;
    require((0.0..=1e9).contains(&step.points.0), "points", "points are from 0 to 1,000,000,000")?;
    require(!step.always || pipeline == Pipeline::Setup, "always", "only a setup step can run `always`")?;
    for need in &step.needs {
        let needed = template.steps(pipeline).iter().find(|other| other.name == *need);
        require(
            needed.is_some(),
            "needs",
            format_args!("the step {name} needs {need:.100}, which is unknown: no {pipeline} step has that name"),
        )?;
        require(
            step.always || needed.is_none_or(|needed| !needed.always),
            "needs",
            format_args!("{name} needs {need}, so it must run `always` too"),
        )?;
    }
    Ok(())
}

/// Checks one dotted name in an expression. `before` are the steps that have surely ended by then.
fn known(
    template: &Template,
    pipeline: Pipeline,
    before: &BTreeSet<&String>,
    is_prepared: bool,
    name: &str,
) -> Result<(), String> {
    let among = |key: &str, keys: &[&str]| {
        if keys.contains(&key) {
            Ok(())
        } else {
            Err(format!(
                "{name} is unknown; there are: {}",
                if keys.is_empty() { "none".into() } else { keys.join(", ") }
            ))
        }
    };
    // The grader has a session of its own, which knows no other pipeline.
    let earlier = [Pipeline::Setup, Pipeline::Collect]
        .into_iter()
        .filter(|&other| other < pipeline && pipeline != Pipeline::Grading);
    let steps: Vec<_> = earlier
        .flat_map(|other| template.steps(other))
        .map(|step| &step.name)
        .chain(before.iter().copied())
        .map(String::as_str)
        .collect();
    match name.split('.').collect::<Vec<_>>()[..] {
        ["session", ..] if is_prepared => Err("with `warm`, this step runs before there is a session".into()),
        ["session", ..] if pipeline == Pipeline::Grading => Err("a check knows nothing of the session".into()),
        ["session", key, ..] => among(key, &expression::SESSION),
        ["template", key, ..] => among(key, &expression::TEMPLATE),
        ["variables", key, ..] => among(key, &template.variables.keys().map(String::as_str).collect::<Vec<_>>()),
        ["steps", step, ..] if !steps.contains(&step) => {
            Err(format!("{step} is no step that has ended by then: add it to `needs`"))
        }
        ["steps", _, key, ..] => among(key, &expression::STEP),
        [root, ..] => among(root, &["session", "template", "variables", "steps"]),
        [] => Ok(()),
    }
}
