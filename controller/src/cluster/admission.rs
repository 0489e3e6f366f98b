//! Admits new sessions and terminals, each checked against policy.

use std::sync::Arc;

use berth_proto::api::{Enforcement, Lifecycle, LifecycleType, Network, SessionRequest, State};
use berth_proto::config::{DEFAULT_VCLUSTER, Vcluster};
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{ByteSize, Span, Walltime};
use berth_proto::wire::{Code, Error, Image};

use super::reservations::complete_slot;
use super::scheduler::Demand;
use super::{Cluster, SessionRecord, TemplateRecord, Variables};
use crate::templates::longest_setup;

const MOST_NODES: u32 = 10_000;
const HIGHEST_CLASS: u8 = 10;
const MOST_CONSTRAINTS: usize = 32;
const LONGEST_NAME: usize = 128;
const LONGEST_PATH: usize = 4096;
/// Linux passes no longer string to a program.
const LONGEST_VARIABLE: usize = 128 << 10;
const MOST_VARIABLE_BYTES: usize = 1 << 20;
const LEAST_MEMORY: ByteSize = ByteSize(4 << 20);

#[derive(Default)]
pub struct Application {
    pub owner: String,
    pub request: SessionRequest,
    /// The request's uenvs, as files.
    pub images: Vec<Image>,
    pub key: Option<String>,
    pub digest: String,
    pub attended: bool,
    pub is_admin: bool,
    /// The request has been completed from it.
    pub template: Option<Arc<TemplateRecord>>,
}

pub(super) fn demand_of(record: &SessionRecord) -> Demand {
    let resources = record.request.resources.clone();
    let needs = [
        (Enforcement::Cpus, resources.cpus > 0),
        (Enforcement::Memory, resources.mem.is_some()),
        (Enforcement::Gpus, resources.gpus > 0),
        (Enforcement::Uenv, !record.images.is_empty()),
        (Enforcement::Network, record.request.environment.network == Network::Private),
    ];
    let needs = needs.into_iter().filter(|(_, needed)| *needed).map(|(what, _)| what).collect();
    let (class, ports) = (record.request.class, record.ports.len().try_into().unwrap_or(u32::MAX));
    Demand { vcluster: record.vcluster.clone(), class, resources, ports, needs, walltime: record.walltime_left() }
}

pub(crate) fn check_form(request: &SessionRequest, key: Option<&str>) -> Result<(), String> {
    let SessionRequest { name, tenant, resources, environment, .. } = request;
    let is_line = |text: &str, longest| text.chars().count() <= longest && !text.contains(char::is_control);
    let check = |holds: bool, why: &str| if holds { Ok(()) } else { Err(why.to_owned()) };
    check(
        request.reservation_id.iter().all(|id| is_line(id, LONGEST_NAME)),
        "a reservation's id is one line of at most 128 characters",
    )?;
    tenant.iter().try_for_each(|tenant| ids::check_name("tenant", tenant))?;
    check(
        name.iter().all(|name| is_line(name, LONGEST_NAME)),
        "a session's name is one line of at most 128 characters",
    )?;
    check(
        key.iter().all(|key| is_line(key, LONGEST_NAME)),
        "an idempotency key is one line of at most 128 characters",
    )?;
    check(request.class <= HIGHEST_CLASS, "a class is from 0 to 10")?;
    check(request.variables.is_empty() || request.template.is_some(), "variables are a template's: name one")?;
    check(
        request.variables.values().all(|value| value.len() <= LONGEST_PATH && !value.contains('\0')),
        "a template's variable holds at most 4,096 bytes, and no NUL",
    )?;
    check((1..=MOST_NODES).contains(&resources.nodes), "a session has between 1 and 10,000 nodes")?;
    check(resources.mem.is_none_or(|mem| mem >= LEAST_MEMORY), "a memory limit is 4M or more")?;
    let mut constraints = resources.constraints.iter();
    let are_lines = constraints.all(|(key, value)| is_line(key, LONGEST_NAME) && is_line(value, LONGEST_NAME));
    check(
        resources.constraints.len() <= MOST_CONSTRAINTS && are_lines,
        "a session has at most 32 constraints, each one line of at most 128 characters",
    )?;
    check(environment.view.is_none() || environment.uenv.is_some(), "a view needs a uenv")?;
    check(
        environment.view.iter().all(|view| is_line(view, LONGEST_PATH)),
        "the views are one line of at most 4,096 characters",
    )?;
    let is_path = |path: &String| path.starts_with('/') && path.len() <= LONGEST_PATH && !path.contains('\0');
    check(environment.chdir.iter().all(is_path), "the directory must be an absolute path of at most 4,096 bytes")?;
    let size = |(name, value): (&String, &String)| name.len() + value.len() + 2;
    if let Some((name, _)) = environment.variables.iter().find(|&(name, value)| {
        name.is_empty() || name.contains(['=', '\0']) || value.contains('\0') || size((name, value)) > LONGEST_VARIABLE
    }) {
        return Err(format!("the variable {name:.60?} cannot be passed on: it is malformed, or longer than 128 KiB"));
    }
    let total: usize = environment.variables.iter().map(size).sum();
    check(
        total <= MOST_VARIABLE_BYTES,
        "the environment is larger than the limit of 1 MiB: pass less of it, with --export",
    )
}

fn walltime_of(lifecycle: &Lifecycle, vcluster: &Vcluster) -> Result<Walltime, String> {
    match (lifecycle.kind, lifecycle.walltime) {
        (LifecycleType::Unbounded, Some(Walltime::Bounded(_))) => {
            Err("an unbounded session has no walltime: leave out one of the two".into())
        }
        (LifecycleType::Unbounded, _) => Ok(Walltime::Unbounded),
        (LifecycleType::Bounded, walltime) => {
            Ok(walltime.unwrap_or(vcluster.default_walltime.min(vcluster.max_walltime)))
        }
    }
}

pub(super) fn check_walltime(walltime: Walltime, name: &str, vcluster: &Vcluster) -> Result<(), Error> {
    let most = vcluster.max_walltime;
    if walltime > most || walltime.span() > Some(Span::LONGEST) {
        return Err(Code::Invalid
            .because(format!("a walltime of {walltime} is over the limit of {most} in the vcluster {name}")));
    }
    Ok(())
}

impl SessionRecord {
    /// This session's id, if it was made by the request that now comes again with its key.
    pub fn as_repeat(&self, digest: &str) -> Result<SessionId, Error> {
        if self.digest == digest {
            return Ok(self.id);
        }
        Err(Code::Conflict
            .because(format!("the idempotency key was used for another request, which made session {}", self.id)))
    }
}

impl Cluster {
    pub fn create(&mut self, application: Application) -> Result<SessionId, Error> {
        let Application { owner, mut request, images, key, digest, attended, is_admin, template } = application;
        if let Some(&id) = key.clone().and_then(|key| self.by_key.get(&(owner.clone(), key))) {
            return self.record(id).map_or(Ok(id), |record| record.as_repeat(&digest));
        }
        check_form(&request, key.as_deref()).map_err(|why| Code::Invalid.because(why))?;
        self.steer_to_slurm(&mut request);
        let name = request.vcluster.take().unwrap_or(DEFAULT_VCLUSTER.into());
        let (name, vcluster) = self.find_vcluster(&name)?;
        request.tenant = self.tenant_of(&owner, request.tenant.take(), name, vcluster)?;
        self.check_class(&request, is_admin)?;
        let walltime = walltime_of(&request.lifecycle, vcluster)
            .and_then(|walltime| complete_slot(&mut request, walltime, self.now));
        let walltime = walltime.map_err(|why| Code::Invalid.because(why))?;
        check_walltime(walltime, name, vcluster)?;
        if let Some(most) = vcluster.max_nodes.filter(|&most| request.resources.nodes > most) {
            return Err(Code::Invalid.because(format!("the vcluster {name} gives a session {most} nodes at most")));
        }
        let most = self.config.limits.sessions_per_user;
        if self.holdings.get(&owner).map_or(0, |held| held.sessions) >= most {
            return Err(Code::Limit.because(format!("{owner} has {most} sessions, which is the limit: cancel one")));
        }
        (request.lifecycle, request.given) = (walltime.into(), Vec::new());
        request.sensitive |= vcluster.sensitive;
        let slurm = Self::lease_for(&mut request, (name, vcluster), template.as_deref())?;
        request.resources.exclusive |= vcluster.exclusive || request.sensitive;
        // A log is not encrypted.
        if request.sensitive || self.config.limits.log.0 == 0 {
            request.log = false;
        }
        let variables = std::mem::take(&mut request.environment.variables);
        let (id, attended, vcluster) = (SessionId(self.last_session + 1), attended && !request.detach, name.to_owned());
        let mut record = SessionRecord {
            id,
            owner,
            request,
            vcluster,
            images,
            key,
            digest,
            attended,
            slurm,
            created_at: self.now,
            ..SessionRecord::default()
        };
        if let Some(stored) = &template {
            (record.template, record.ports) = (Some(stored.key()), stored.template.ports.clone());
            record.lead = stored.template.lead.unwrap_or_else(|| longest_setup(&stored.template));
        }
        if let Some(obstacle) = self.obstacle(&demand_of(&record)).filter(|_| record.slurm.is_none()) {
            return Err(Code::Invalid.because(format!("this request can never fit: {obstacle}")));
        }
        self.reserve(&mut record)?;
        template.iter().for_each(|stored| _ = self.take_warm(&mut record, stored));
        self.admit(record, variables);
        Ok(id)
    }

    pub(super) fn admit(&mut self, record: SessionRecord, variables: Variables) {
        let (id, is_reserved) = (record.id, !record.hold.is_empty());
        self.last_session = id.0;
        self.writes.variables.push((id, variables.clone()));
        self.insert(record, variables);
        self.log(id, None, None);
        if is_reserved {
            self.transition(id, State::Scheduled, None);
        }
        self.advance(id);
    }

    fn check_class(&self, request: &SessionRequest, is_admin: bool) -> Result<(), Error> {
        let of_tenant = request.tenant.as_ref().and_then(|name| Some((name, self.config.tenant.get(name)?.max_class?)));
        let (most, key) = match of_tenant {
            Some((name, most)) => (most, format!("tenant.{name}.max_class")),
            None => (if is_admin { HIGHEST_CLASS } else { self.config.limits.max_class }, "limits.max_class".into()),
        };
        if request.class > most {
            return Err(Code::Forbidden.because(format!("class {} is above {key}, which is {most}", request.class)));
        }
        Ok(())
    }

    pub(super) fn find_vcluster(&self, wanted: &str) -> Result<(&str, &Vcluster), Error> {
        let all = &self.config.vcluster;
        let found =
            all.get_key_value(wanted).or_else(|| all.iter().find(|(name, _)| name.eq_ignore_ascii_case(wanted)));
        found.map(|(name, vcluster)| (name.as_str(), vcluster)).ok_or_else(|| {
            let names: Vec<_> = all.keys().map(String::as_str).collect();
            Code::Invalid.because(format!("there is no vcluster {wanted:.70?}: choose among {}", names.join(", ")))
        })
    }

    /// A tenant without a `[tenant.NAME]` table is a mere label, which anybody may use.
    fn tenant_of(
        &self,
        owner: &str,
        asked: Option<String>,
        name: &str,
        vcluster: &Vcluster,
    ) -> Result<Option<String>, Error> {
        let is_member = |tenant: &str| {
            self.config.tenant.get(tenant).map(|tenant| tenant.users.iter().any(|user| user == owner || user == "*"))
        };
        let tenant = asked.or_else(|| vcluster.tenants.iter().find(|tenant| is_member(tenant) == Some(true)).cloned());
        if let Some(tenant) = tenant.as_ref().filter(|tenant| is_member(tenant) == Some(false)) {
            return Err(Code::Forbidden.because(format!("{owner} is not a member of the tenant {tenant}")));
        }
        if !vcluster.tenants.is_empty() && tenant.as_ref().is_none_or(|tenant| !vcluster.tenants.contains(tenant)) {
            let tenants = vcluster.tenants.join(", ");
            return Err(Code::Forbidden.because(format!(
                "the vcluster {name} is only for these tenants: {tenants}; name yours with --tenant"
            )));
        }
        Ok(tenant)
    }

    /// Why `owner` may not start one more program, if so.
    pub fn check_terminals(&self, owner: &str) -> Result<(), Error> {
        let most = self.config.limits.terminals_per_user;
        if self.holdings.get(owner).map_or(0, |held| held.terminals) >= most {
            return Err(
                Code::Limit.because(format!("{owner} has {most} terminals and tasks, which is the limit: close one"))
            );
        }
        Ok(())
    }
}
