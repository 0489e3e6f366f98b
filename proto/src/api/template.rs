//! A template: a stored session definition, with pipelines and a rubric.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::{Pipeline, Points, SessionRequest};
use crate::document::{Document, optional_scalar, scalar, scalar_list};
use crate::units::{Span, Time};
use crate::words;

words!(Grader { Rubric = "rubric", Outside = "outside" });

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Template {
    #[serde(deserialize_with = "scalar")]
    pub name: String,
    #[serde(deserialize_with = "optional_scalar")]
    pub description: Option<String>,
    pub session: SessionRequest,
    /// Text, whole numbers and booleans.
    pub variables: BTreeMap<String, Value>,
    /// Only admins may change its time or its variables, or pause it.
    pub fixed: bool,
    #[serde(deserialize_with = "scalar_list")]
    pub ports: Vec<String>,
    pub warm: u32,
    #[serde(deserialize_with = "optional_scalar")]
    pub health: Option<String>,
    pub health_interval: Span,
    /// How long before its slot a reservation's setup begins. The default is the longest that setup may take.
    pub lead: Option<Span>,
    /// Retries in all, for each pipeline.
    pub retry_budget: u32,
    pub pipelines: Pipelines,
    #[serde(deserialize_with = "scalar_list")]
    pub evidence: Vec<String>,
    /// With `outside`, grading waits for a CloudEvent.
    pub grader: Grader,
    /// Only admins are shown what the checks run.
    pub rubric: Vec<StepPlan>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Pipelines {
    pub setup: Vec<StepPlan>,
    pub collect: Vec<StepPlan>,
    pub teardown: Vec<StepPlan>,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct StepPlan {
    #[serde(deserialize_with = "scalar")]
    pub name: String,
    /// For /bin/sh.
    #[serde(deserialize_with = "scalar")]
    pub run: String,
    #[serde(deserialize_with = "scalar_list")]
    pub needs: Vec<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub skip_when: Option<String>,
    pub max_retries: u32,
    /// It doubles with each retry.
    pub retry_delay: Span,
    pub timeout: Span,
    pub optional: bool,
    /// In setup: it runs in every sandbox, as a step that starts a server must.
    pub always: bool,
    /// In a rubric.
    pub points: Points,
}

/// One version of a template.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct TemplateEntry {
    pub version: u32,
    pub created_at: Time,
    /// Prepared workspaces that wait now.
    pub warm_ready: u32,
    #[serde(flatten)]
    pub template: Template,
}

impl Default for Template {
    fn default() -> Self {
        Self {
            name: String::new(),
            description: None,
            session: SessionRequest::default(),
            variables: BTreeMap::new(),
            ports: Vec::new(),
            fixed: false,
            warm: 0,
            health: None,
            health_interval: Span::seconds(5),
            lead: None,
            retry_budget: 20,
            pipelines: Pipelines::default(),
            evidence: Vec::new(),
            grader: Grader::Rubric,
            rubric: Vec::new(),
        }
    }
}

impl Default for StepPlan {
    fn default() -> Self {
        Self {
            name: String::new(),
            run: String::new(),
            needs: Vec::new(),
            skip_when: None,
            max_retries: 0,
            retry_delay: Span::seconds(1),
            timeout: Span::minutes(10),
            optional: false,
            always: false,
            points: Points(1.),
        }
    }
}

impl Document for Template {
    fn outline() -> Value {
        let (mut outline, steps) = (json!(Self::default()), json!([StepPlan::default()]));
        outline["pipelines"] = json!({"setup": steps, "collect": steps, "teardown": steps});
        outline["rubric"] = steps;
        outline
    }
}

impl Template {
    pub fn steps(&self, pipeline: Pipeline) -> &[StepPlan] {
        match pipeline {
            Pipeline::Setup => &self.pipelines.setup,
            Pipeline::Collect => &self.pipelines.collect,
            Pipeline::Grading => &self.rubric,
            Pipeline::Teardown => &self.pipelines.teardown,
        }
    }

    pub fn is_graded(&self) -> bool {
        !self.rubric.is_empty() || self.grader == Grader::Outside
    }

    pub fn has_evidence(&self) -> bool {
        !self.evidence.is_empty() || self.is_graded()
    }

    pub fn is_collected(&self) -> bool {
        self.has_evidence() || !self.pipelines.collect.is_empty()
    }
}
