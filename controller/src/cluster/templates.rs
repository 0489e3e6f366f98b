//! The stored templates, and their pools of prepared workspaces. A prepared workspace is that of a session of berth's
//! own, which has run the template's setup and is paused; it holds no node, and only one user ever gets it.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::sync::Arc;

use berth_proto::api::{Lifecycle, Resources, SessionRequest, State, Template, TemplateEntry};
use berth_proto::config::DEFAULT_VCLUSTER;
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Code, Error, Image};

use super::admission::demand_of;
use super::records::{Duty, TemplateRecord};
use super::{Cluster, SessionRecord};
use crate::templates::expression::typed;
use crate::templates::{longest_setup, variable_text};

const MOST_TEMPLATES: usize = 1000;
/// How long a pool waits after its setup has failed.
const REST: Span = Span::minutes(1);

pub(super) struct Templates {
    /// Every version, in order.
    versions: BTreeMap<String, Vec<Arc<TemplateRecord>>>,
    pub(super) warm: BTreeSet<SessionId>,
    resting: HashMap<String, Time>,
}

impl Templates {
    pub(super) fn new(mut records: Vec<TemplateRecord>) -> Self {
        let mut versions = BTreeMap::<_, Vec<_>>::new();
        records.sort_by_key(|record| record.version);
        records
            .into_iter()
            .for_each(|record| versions.entry(record.template.name.clone()).or_default().push(record.into()));
        Self { versions, warm: BTreeSet::new(), resting: HashMap::new() }
    }

    fn version(&self, name: &str, version: u32) -> Option<&Arc<TemplateRecord>> {
        self.versions.get(name)?.get(version.checked_sub(1)? as usize)
    }

    fn current(&self) -> impl Iterator<Item = &Arc<TemplateRecord>> {
        self.versions.values().filter_map(|versions| versions.last()).filter(|record| !record.deleted)
    }
}

impl TemplateRecord {
    pub(super) fn key(&self) -> (String, u32) {
        (self.template.name.clone(), self.version)
    }

    fn default_variables(&self) -> BTreeMap<String, String> {
        self.template.variables.iter().map(|(name, value)| (name.clone(), variable_text(value))).collect()
    }

    /// The request, with what it leaves open taken from the template.
    pub fn complete(&self, request: &SessionRequest, is_admin: bool) -> Result<SessionRequest, Error> {
        let Template { name, variables, session, .. } = &self.template;
        if let Some(unknown) = request.variables.keys().find(|&given| !variables.contains_key(given)) {
            let known = if variables.is_empty() {
                "none".into()
            } else {
                variables.keys().cloned().collect::<Vec<_>>().join(", ")
            };
            return Err(
                Code::Invalid.because(format!("the template {name} has no variable {unknown:.60?}; it has: {known}"))
            );
        }
        if let Some((name, text)) =
            request.variables.iter().find(|(name, text)| typed(text, &variables[*name]).is_none())
        {
            let kind = if variables[name].is_boolean() { "true or false" } else { "a whole number" };
            return Err(Code::Invalid.because(format!("the variable {name} is {kind}, and {text:.60?} is not")));
        }
        let has_own_time =
            request.lifecycle != Lifecycle::default() || request.timeslot_start.or(request.timeslot_end).is_some();
        if self.template.fixed && !is_admin && (has_own_time || !request.variables.is_empty()) {
            return Err(Code::Forbidden
                .because(format!("the template {name} is fixed: only an admin may change its time or its variables")));
        }
        let base = SessionRequest { variables: self.default_variables(), ..session.clone() };
        request.over(&base).map_err(|why| Code::Invalid.because(why))
    }
}

impl Cluster {
    pub(super) fn template_of(&self, id: SessionId) -> Option<&Arc<TemplateRecord>> {
        self.record(id)?.template.as_ref().and_then(|(name, version)| self.templates.version(name, *version))
    }

    /// Refuses what would get an owner more time than a fixed template gives.
    pub fn check_not_fixed(&self, id: SessionId, what: &str) -> Result<(), Error> {
        match self.template_of(id).filter(|stored| stored.template.fixed) {
            Some(_) => Err(Code::Forbidden
                .because(format!("the template of session {id} is fixed, so its owner may not {what} it"))),
            None => Ok(()),
        }
    }

    /// The current version, unless one is named.
    pub fn template(&self, name: &str, version: Option<u32>) -> Result<Arc<TemplateRecord>, Error> {
        let current =
            self.templates.versions.get(name).and_then(|versions| versions.last()).filter(|record| !record.deleted);
        let found = version.map_or(current, |version| self.templates.version(name, version));
        let which = version.map(|version| format!(" of version {version}")).unwrap_or_default();
        found.cloned().ok_or_else(|| {
            Code::NotFound.because(format!("there is no template {name:.70?}{which}: `berth template list` shows them"))
        })
    }

    pub fn template_view(&self, record: &TemplateRecord, is_admin: bool) -> TemplateEntry {
        let mut template = record.template.clone();
        template
            .rubric
            .iter_mut()
            .filter(|_| !is_admin)
            .for_each(|check| (check.run, check.skip_when) = (String::new(), None));
        let warm_ready =
            self.pool(record).filter(|warm| warm.state == State::Paused).count().try_into().unwrap_or(u32::MAX);
        TemplateEntry { version: record.version, created_at: record.created_at, warm_ready, template }
    }

    pub fn template_views(&self, is_admin: bool) -> Vec<TemplateEntry> {
        self.templates.current().map(|record| self.template_view(record, is_admin)).collect()
    }

    /// The same template again makes no new version.
    pub fn apply_template(&mut self, template: Template, images: Vec<Image>) -> Result<TemplateEntry, Error> {
        template.session.vcluster.iter().try_for_each(|name| self.find_vcluster(name).map(drop))?;
        self.check_template_suits(&template)?;
        let before = self.template(&template.name, None).ok();
        if before.is_none() && self.templates.current().count() >= MOST_TEMPLATES {
            return Err(Code::Limit.because("there are 1,000 templates, which is the limit: delete one"));
        }
        let record =
            before.filter(|before| before.template == template && before.images == images).unwrap_or_else(|| {
                let versions = self.templates.versions.entry(template.name.clone()).or_default();
                let version = versions.last().map_or(1, |last| last.version + 1);
                let record =
                    Arc::new(TemplateRecord { version, created_at: self.now, deleted: false, template, images });
                versions.push(record.clone());
                self.writes.templates.push((*record).clone());
                record
            });
        self.templates.resting.remove(&record.template.name);
        self.keep_warm();
        Ok(self.template_view(&record, true))
    }

    pub fn delete_template(&mut self, name: &str) -> Result<TemplateEntry, Error> {
        let record = TemplateRecord { deleted: true, ..(*self.template(name, None)?).clone() };
        let last = self.templates.versions.get_mut(name).and_then(|versions| versions.last_mut());
        last.into_iter().for_each(|last| *last = record.clone().into());
        self.writes.templates.retain(|earlier| earlier.key() != record.key());
        self.writes.templates.push(record.clone());
        self.keep_warm();
        Ok(self.template_view(&record, true))
    }

    fn pool(&self, stored: &TemplateRecord) -> impl Iterator<Item = &SessionRecord> {
        let key = Some(stored.key());
        self.templates
            .warm
            .iter()
            .filter_map(|&id| self.record(id))
            .filter(move |warm| warm.template == key && !warm.is_over())
    }

    /// A session of berth's own, not yet admitted. Nothing in it comes from a user.
    pub(super) fn service_record(&self, stored: &TemplateRecord, duty: Duty) -> SessionRecord {
        let (session, name) = (stored.template.session.clone(), &stored.template.name);
        let (owner, title) = match duty {
            Duty::Warm => ("berth-warm", format!("warm {name}")),
            Duty::Grade(parent) => ("berth-grader", format!("grading session {parent}")),
        };
        let vcluster = session.vcluster.clone().unwrap_or(DEFAULT_VCLUSTER.into());
        let mut request = SessionRequest {
            name: Some(title),
            template: Some(name.clone()),
            detach: true,
            variables: stored.default_variables(),
            resources: Resources { nodes: 1, ..session.resources },
            lifecycle: Lifecycle::from(Walltime::Unbounded),
            environment: session.environment,
            ..SessionRequest::default()
        };
        request.environment.variables.clear();
        SessionRecord {
            id: SessionId(self.last_session + 1),
            owner: owner.into(),
            request,
            vcluster,
            images: stored.images.clone(),
            template: Some(stored.key()),
            duty: Some(duty),
            created_at: self.now,
            ..SessionRecord::default()
        }
    }

    pub(super) fn admit_service(&mut self, record: SessionRecord, stored: &TemplateRecord) {
        self.admit(record, stored.template.session.environment.variables.clone());
    }

    /// Fills the pools from what is free now: a pool never queues, and takes nothing from those who do.
    pub(super) fn keep_warm(&mut self) {
        let is_current = |warm: &SessionRecord| {
            warm.template
                .as_ref()
                .is_some_and(|(name, version)| self.template(name, None).is_ok_and(|now| now.version == *version))
        };
        let stale = self.templates.warm.iter().filter_map(|&id| self.record(id)).filter(|warm| !is_current(warm));
        for id in stale.map(|warm| warm.id).collect::<Vec<_>>() {
            self.stop(id, State::Cancelled, "its template has changed".into(), None);
        }
        let is_short = |stored: &&Arc<TemplateRecord>| {
            stored.template.warm > 0 && self.templates.resting.get(&stored.template.name) <= Some(&self.now)
        };
        for stored in self.templates.current().filter(is_short).cloned().collect::<Vec<_>>() {
            for _ in self.pool(&stored).count()..stored.template.warm as usize {
                let record = self.service_record(&stored, Duty::Warm);
                let (id, during) = (record.id, self.now..self.now + longest_setup(&stored.template));
                let is_quiet = !self.scheduler.has_queue(&record.vcluster);
                let Some(bookings) = self.scheduler.find(&demand_of(&record), &during, self.now).filter(|_| is_quiet)
                else {
                    break;
                };
                self.admit_service(record, &stored);
                self.start(id, bookings);
            }
        }
    }

    pub(super) fn warm_ended(&mut self, id: SessionId, outcome: State) {
        self.templates.warm.remove(&id);
        if let Some((name, _)) =
            self.record(id).and_then(|warm| warm.template.clone()).filter(|_| outcome == State::Failed)
        {
            self.templates.resting.insert(name, self.now + REST);
        }
    }

    /// Gives a new session a prepared workspace, if there is one and its setup would have been the same.
    pub(super) fn take_warm(&mut self, record: &mut SessionRecord, stored: &TemplateRecord) -> Option<()> {
        let (environment, prepared) = (&record.request.environment, &stored.template.session.environment);
        let is_same = record.request.variables == stored.default_variables()
            && record.images == stored.images
            && environment.view == prepared.view;
        let id = self.pool(stored).find(|warm| is_same && warm.state == State::Paused)?.id;
        let warm = self.edit(id)?;
        (record.workspace.saved, record.work.steps) =
            (std::mem::take(&mut warm.workspace.saved), warm.work.steps.clone());
        self.stop(id, State::Completed, format!("its workspace went to session {}", record.id), None);
        Some(())
    }
}
