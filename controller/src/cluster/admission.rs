//! What users ask for: new sessions, more time, terminals and cancellation, each checked against policy.

use berth_proto::api::{Enforcement, Lifecycle, LifecycleType, Network, SessionRequest, State};
use berth_proto::config::{DEFAULT_VCLUSTER, Vcluster};
use berth_proto::ids::{self, SessionId};
use berth_proto::units::{ByteSize, Span, Walltime};
use berth_proto::wire::{Code, Error, Image, order};

use super::scheduler::Demand;
use super::{Cluster, Effect, Message, Session, SessionRecord};

const MOST_NODES: u32 = 10_000;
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
    Demand { vcluster: record.vcluster.clone(), resources, needs, walltime: record.walltime() }
}

fn check_form(request: &SessionRequest, key: Option<&str>) -> Result<(), String> {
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

fn check_walltime(walltime: Walltime, name: &str, vcluster: &Vcluster) -> Result<(), Error> {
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
        let Application { owner, mut request, images, key, digest, attended } = application;
        if let Some(&id) = key.clone().and_then(|key| self.by_key.get(&(owner.clone(), key))) {
            return self.record(id).map_or(Ok(id), |record| record.as_repeat(&digest));
        }
        check_form(&request, key.as_deref()).map_err(|why| Code::Invalid.because(why))?;
        let name = request.vcluster.take().unwrap_or(DEFAULT_VCLUSTER.into());
        let (name, vcluster) = self.find_vcluster(&name)?;
        request.tenant = self.tenant_of(&owner, request.tenant.take(), name, vcluster)?;
        let walltime = walltime_of(&request.lifecycle, vcluster).map_err(|why| Code::Invalid.because(why))?;
        check_walltime(walltime, name, vcluster)?;
        if let Some(most) = vcluster.max_nodes.filter(|&most| request.resources.nodes > most) {
            return Err(Code::Invalid.because(format!("the vcluster {name} gives a session {most} nodes at most")));
        }
        let most = self.config.limits.sessions_per_user;
        if self.holdings.get(&owner).map_or(0, |held| held.sessions) >= most {
            return Err(Code::Limit.because(format!("{owner} has {most} sessions, which is the limit: cancel one")));
        }
        request.lifecycle = walltime.into();
        request.sensitive |= vcluster.sensitive;
        request.resources.exclusive |= vcluster.exclusive || request.sensitive;
        // A log is not encrypted.
        if request.sensitive || self.config.limits.log.0 == 0 {
            request.log = false;
        }
        let variables = std::mem::take(&mut request.environment.variables);
        let (id, attended, vcluster) = (SessionId(self.last_session + 1), attended && !request.detach, name.to_owned());
        let record = SessionRecord {
            id,
            owner,
            request,
            vcluster,
            images,
            key,
            digest,
            attended,
            created_at: self.now,
            ..SessionRecord::default()
        };
        if let Some(obstacle) = self.scheduler.obstacle(&demand_of(&record)) {
            return Err(Code::Invalid.because(format!("this request can never fit: {obstacle}")));
        }
        self.last_session = id.0;
        self.writes.variables.push((id, variables.clone()));
        self.insert(Session { record, variables });
        self.log_state(id);
        Ok(id)
    }

    fn find_vcluster(&self, wanted: &str) -> Result<(&str, &Vcluster), Error> {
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
        let is_member =
            |tenant: &str| self.config.tenant.get(tenant).map(|tenant| tenant.users.iter().any(|user| user == owner));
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

    /// The session's creator is still there.
    pub fn attend(&mut self, id: SessionId) {
        self.attended.entry(id).and_modify(|heard| *heard = self.now);
    }

    /// Cancelling what is already ending changes nothing.
    pub fn cancel(&mut self, id: SessionId, by: &str) {
        if let Some(record) = self.record(id).filter(|record| record.state < State::Stopping) {
            self.effects.extend(record.nodes().into_iter().map(Effect::Cancelled));
            self.stop(id, State::Cancelled, format!("cancelled by {by}"), None);
        }
    }

    /// Ends a session as if that had come about by itself; no other change of state can be asked for.
    pub fn force(&mut self, record: &SessionRecord, to: State, by: &str, is_admin: bool) -> Result<(), Error> {
        use State::{Cancelled, Completed, Expired, Failed, Stopping};
        let legal: &[State] =
            if record.state < Stopping { &[Stopping, Completed, Failed, Cancelled, Expired] } else { &[] };
        match to {
            _ if !legal.contains(&to) => {
                let legal = if legal.is_empty() {
                    "none".into()
                } else {
                    legal.iter().map(|state| state.word()).collect::<Vec<_>>().join(", ")
                };
                return Err(Code::Conflict.because(format!(
                    "session {} is {}, and cannot be made {to}; the legal transitions are: {legal}",
                    record.id, record.state
                )));
            }
            Stopping | Cancelled => self.cancel(record.id, by),
            _ if is_admin => self.stop(record.id, to, format!("made {to} by {by}"), None),
            _ => return Err(Code::Forbidden.because(format!("only an admin may make a session {to}"))),
        }
        Ok(())
    }

    pub fn extend(&mut self, id: SessionId, by: Walltime) -> Result<(), Error> {
        let record = self.record(id).filter(|record| record.state < State::Stopping);
        let record = record.ok_or_else(|| Code::Conflict.because(format!("session {id} is not running")))?;
        let had = record
            .walltime()
            .ok_or_else(|| Code::Conflict.because(format!("session {id} has no time limit to extend")))?;
        let walltime = by.span().map_or(Walltime::Unbounded, |more| Walltime::Bounded(Span(had.0 + more.0)));
        let (name, vcluster) = self.find_vcluster(&record.vcluster)?;
        check_walltime(walltime, name, vcluster)?;
        let Some(Session { record, .. }) = self.sessions.get_mut(&id) else { return Ok(()) };
        (record.request.lifecycle, record.extended) = (walltime.into(), true);
        if record.state == State::Pending {
            self.scheduler.dequeue(&record.vcluster, id);
            self.scheduler.enqueue(id, demand_of(record));
        }
        self.changed.insert(id);
        for node in record.nodes() {
            self.send_deadline(id, &node);
        }
        Ok(())
    }

    pub(super) fn send_deadline(&mut self, id: SessionId, node: &str) {
        if let Some(record) = self.record(id) {
            let order = order::Kind::DeadlineMs(record.deadline().map_or(0, |deadline| deadline.0));
            self.send(node, Message::Order(record.sandbox(), order));
        }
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
