//! The request for a session, as people and programs write it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::Checkpoint;
use crate::document::{AsWritten, Document, optional_scalar, scalar_map};
use crate::units::{ByteSize, Time, Walltime};
use crate::words;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SessionRequest {
    #[serde(deserialize_with = "optional_scalar")]
    pub name: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub tenant: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub vcluster: Option<String>,
    /// A label to find it by.
    #[serde(deserialize_with = "optional_scalar")]
    pub reservation_id: Option<String>,
    /// It lives until its deadline or cancellation, not only until its last program ends.
    pub detach: bool,
    /// Recorded, on exclusive nodes, for one viewer at a time.
    pub sensitive: bool,
    /// Whether its programs' output is kept for `berth logs`. The default is true.
    pub log: bool,
    /// From 0 to 10. A higher class may take the nodes of a lower one.
    pub class: u8,
    pub checkpoint: Checkpoint,
    /// JSON pointers to the fields that were given, and so go over a template's even with their default value.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    #[cfg_attr(feature = "openapi", schema(ignore))]
    pub given: Vec<String>,
    /// `definition_id` means the same.
    #[serde(deserialize_with = "optional_scalar")]
    pub template: Option<String>,
    /// In place of the template's.
    #[serde(deserialize_with = "scalar_map")]
    pub variables: BTreeMap<String, String>,
    pub timeslot_start: Option<Time>,
    pub timeslot_end: Option<Time>,
    pub resources: Resources,
    pub lifecycle: Lifecycle,
    pub environment: Environment,
    pub slurm: SlurmRequest,
}

/// For a vcluster that Slurm schedules.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct SlurmRequest {
    /// A job that the caller already has. The session opens inside it, and leaves it running.
    pub job: Option<u64>,
    #[serde(deserialize_with = "optional_scalar")]
    pub partition: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub qos: Option<String>,
    #[serde(deserialize_with = "optional_scalar")]
    pub reservation: Option<String>,
}

impl Default for SessionRequest {
    fn default() -> Self {
        Self {
            name: None,
            tenant: None,
            vcluster: None,
            reservation_id: None,
            detach: false,
            sensitive: false,
            log: true,
            given: Vec::new(),
            class: 0,
            checkpoint: Checkpoint::None,
            template: None,
            variables: BTreeMap::new(),
            timeslot_start: None,
            timeslot_end: None,
            resources: Resources::default(),
            lifecycle: Lifecycle::default(),
            environment: Environment::default(),
            slurm: SlurmRequest::default(),
        }
    }
}

/// The fields whose default is a value that somebody may well ask for.
pub const OVERRIDABLE: [&str; 6] =
    ["/resources/nodes", "/resources/cpus", "/resources/gpus", "/environment/network", "/class", "/checkpoint"];

impl Document for SessionRequest {}

/// A request in YAML, for `SessionRequest::parse`.
pub struct WrittenRequest(pub Value);

impl<'de> Deserialize<'de> for WrittenRequest {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let mut outline = SessionRequest::outline();
        outline["session"] = outline.clone();
        serde::de::DeserializeSeed::deserialize(AsWritten(&outline), deserializer).map(Self)
    }
}

impl SessionRequest {
    /// `base`, with whatever this request has that was given or is not the default.
    pub fn over(&self, base: &Self) -> Result<Self, String> {
        fn lay(over: Value, default: &Value, base: &mut Value) {
            match over {
                Value::Object(table) => {
                    table.into_iter().for_each(|(key, value)| lay(value, &default[&key], &mut base[&key]))
                }
                value if value != *default => *base = value,
                _ => {}
            }
        }
        let mut laid = json!(base);
        let own = json!(Self { given: Vec::new(), ..self.clone() });
        for pointer in self.given.iter().filter(|pointer| OVERRIDABLE.contains(&pointer.as_str())) {
            laid.pointer_mut(pointer).zip(own.pointer(pointer)).into_iter().for_each(|(laid, own)| *laid = own.clone());
        }
        lay(own, &json!(Self::default()), &mut laid);
        let laid: Self = serde_json::from_value(laid).map_err(|why| why.to_string())?;
        // Its type and walltime go together.
        let lifecycle = if self.lifecycle == Lifecycle::default() { &base.lifecycle } else { &self.lifecycle };
        Ok(Self { lifecycle: lifecycle.clone(), ..laid })
    }

    /// Reads a request that stands bare or under a `session` key.
    pub fn parse(mut value: Value) -> Result<Self, String> {
        if let Some(table) = value.as_object_mut().filter(|table| table.len() == 1)
            && let Some((_, inner)) = table.iter_mut().find(|(key, _)| key.trim().eq_ignore_ascii_case("session"))
        {
            value = inner.take();
        }
        if let Some(table) = value.as_object_mut()
            && let Some(template) = table.remove("definition_id").filter(|template| !template.is_null())
            && table
                .insert("template".into(), template.clone())
                .is_some_and(|other| !other.is_null() && other != template)
        {
            return Err("template and definition_id differ: give one of the two".into());
        }
        if value.is_null() {
            return Ok(Self::default());
        }
        let value = Self::spell_keys(value)?;
        let given =
            OVERRIDABLE.into_iter().filter(|pointer| value.pointer(pointer).is_some()).map(Into::into).collect();
        Ok(Self { given, ..Self::from_document(value)? })
    }
}

/// CPUs, memory and GPUs are per node.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Resources {
    pub nodes: u32,
    #[serde(deserialize_with = "scalar_map")]
    pub constraints: BTreeMap<String, String>,
    pub cpus: u32,
    pub mem: Option<ByteSize>,
    pub gpus: u32,
    pub exclusive: bool,
}

impl Default for Resources {
    fn default() -> Self {
        Self { nodes: 1, constraints: BTreeMap::new(), cpus: 0, mem: None, gpus: 0, exclusive: false }
    }
}

words!(LifecycleType { Bounded = "bounded", Unbounded = "unbounded" });

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Lifecycle {
    #[serde(rename = "type")]
    pub kind: LifecycleType,
    pub walltime: Option<Walltime>,
}

impl From<Walltime> for Lifecycle {
    fn from(walltime: Walltime) -> Self {
        match walltime {
            Walltime::Bounded(_) => Self { kind: LifecycleType::Bounded, walltime: Some(walltime) },
            Walltime::Unbounded => Self { kind: LifecycleType::Unbounded, walltime: None },
        }
    }
}

words!(Network { Host = "host", Private = "private" });

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
#[cfg_attr(feature = "openapi", derive(utoipa::ToSchema))]
pub struct Environment {
    pub uenv: Option<String>,
    pub view: Option<String>,
    pub network: Network,
    pub chdir: Option<String>,
    /// Empty in every answer.
    #[serde(deserialize_with = "scalar_map")]
    pub variables: BTreeMap<String, String>,
}
