//! What a session of a Slurm vcluster may ask for: at its creation, and when it is extended.

use berth_proto::api::{Lifecycle, Network, SessionRequest, SlurmRequest, Template};
use berth_proto::config::{Backend, DEFAULT_VCLUSTER, Vcluster};
use berth_proto::ids::SessionId;
use berth_proto::units::{Span, Time, Walltime};
use berth_proto::wire::{Code, Error};

use super::super::admission::check_walltime;
use super::super::closing::has_afterwork;
use super::super::{Cluster, TemplateRecord};
use super::Lease;

/// Why a template cannot run in a job, if so: these need nodes after the job, or before it.
fn lack_for(template: &Template) -> Option<&'static str> {
    match template {
        _ if has_afterwork(template) => Some("templates that collect, grade or tear down"),
        _ if !template.ports.is_empty() => Some("templates with ports"),
        _ => (template.warm > 0).then_some("warm pools"),
    }
}

fn refusal(name: &str, what: &str, instead: &str) -> Error {
    Code::Invalid.because(format!("the vcluster {name} is Slurm's, and takes no {what}: {instead}"))
}

const ELSEWHERE: &str = "choose a built-in one with --vcluster";

fn check_words(request: &SessionRequest) -> Result<(), Error> {
    let SlurmRequest { partition, qos, reservation, .. } = &request.slurm;
    let features = request.resources.constraints.iter().flat_map(|(key, value)| [key, value]);
    let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_.,+=:".contains(c);
    let mut words = [partition, qos, reservation].into_iter().flatten().chain(features);
    match words.find(|word| word.len() > 128 || !word.chars().all(is_plain)) {
        Some(word) => Err(Code::Invalid
            .because(format!("{word:.70?} is no name for Slurm: use at most 128 letters, digits and `-_.,+=:`"))),
        None => Ok(()),
    }
}

impl Cluster {
    fn is_slurms(&self, name: &str) -> bool {
        self.find_vcluster(name).is_ok_and(|(_, vcluster)| vcluster.backend == Backend::Slurm)
    }

    /// Lets `-p` name a partition where it names no vcluster, and finds a vcluster for a job of the caller's own.
    pub(in crate::cluster) fn steer_to_slurm(&self, request: &mut SessionRequest) {
        let is_open = |name| self.is_slurms(name) && self.config.vcluster[name].partition.is_none();
        match &request.vcluster {
            Some(name) if self.find_vcluster(name).is_err() && is_open(DEFAULT_VCLUSTER) => {
                request.slurm.partition = request.vcluster.take();
            }
            None if request.slurm.job.is_some() && !self.is_slurms(DEFAULT_VCLUSTER) => {
                request.vcluster = self.config.vcluster.keys().find(|name| self.is_slurms(name)).cloned();
            }
            _ => {}
        }
        if request.slurm.job.is_some() && request.lifecycle == Lifecycle::default() {
            let name = request.vcluster.as_deref().unwrap_or(DEFAULT_VCLUSTER);
            let most = self.find_vcluster(name).map_or(Walltime::Unbounded, |(_, vcluster)| vcluster.max_walltime);
            request.lifecycle = most.into();
        }
    }

    /// `None` on a built-in vcluster.
    pub(in crate::cluster) fn lease_for(
        request: &mut SessionRequest,
        (name, vcluster): (&str, &Vcluster),
        template: Option<&TemplateRecord>,
    ) -> Result<Option<Lease>, Error> {
        if vcluster.backend != Backend::Slurm {
            let why = format!("the vcluster {name} is not Slurm's: choose one that is, or run `berth up --slurm`");
            return if request.slurm == SlurmRequest::default() { Ok(None) } else { Err(Code::Invalid.because(why)) };
        }
        let SessionRequest { slurm, environment, resources, .. } = &*request;
        let asks_more =
            *resources != Default::default() || *slurm != SlurmRequest { job: slurm.job, ..Default::default() };
        let is_confined = environment.uenv.is_some() || environment.network == Network::Private;
        let refused = [
            (request.sensitive, "sensitive sessions, which need an agent that is root", ELSEWHERE),
            (request.class > 0, "classes", "ask for a QoS with --qos"),
            (request.timeslot_start.is_some(), "timeslots", "name a reservation of Slurm's with --reservation"),
            (slurm.job.is_some() && asks_more, "resources with --slurm-job", "the session gets those of the job"),
            (slurm.job.is_some() && is_confined, "uenv or private network with --slurm-job", "leave one of them out"),
            (slurm.partition.is_some() && vcluster.partition.is_some(), "partition but its own", "leave it out"),
        ];
        if let Some((_, what, instead)) = refused.into_iter().find(|(applies, ..)| *applies) {
            return Err(refusal(name, what, instead));
        }
        if let Some(what) = template.and_then(|stored| lack_for(&stored.template)) {
            return Err(refusal(name, what, ELSEWHERE));
        }
        check_words(request)?;
        request.slurm.partition = request.slurm.partition.take().or(vcluster.partition.clone());
        request.slurm.qos = request.slurm.qos.take().or(vcluster.qos.clone());
        Ok(Some(Lease::default()))
    }

    pub(in crate::cluster) fn check_template_suits(&self, template: &Template) -> Result<(), Error> {
        let name = template.session.vcluster.as_deref().unwrap_or(DEFAULT_VCLUSTER);
        let lack = lack_for(template).filter(|_| self.is_slurms(name));
        lack.map_or(Ok(()), |what| Err(refusal(name, what, "name a built-in one under session.vcluster")))
    }

    /// The job and the time limit to ask Slurm for, if extending this session is Slurm's to decide.
    pub fn slurm_extension(&self, id: SessionId, by: Walltime) -> Result<Option<(u64, Option<Span>)>, Error> {
        let record = self.record(id).filter(|record| !record.is_over() && !record.is_guest());
        let Some((record, job)) = record.and_then(|record| Some((record, record.slurm_job()?))) else {
            return Ok(None);
        };
        let Some(left) = record.walltime_left() else { return Ok(None) };
        let number = job.number.ok_or_else(|| {
            Code::Conflict.because(format!("session {id} is being submitted to Slurm: try again in a moment"))
        })?;
        let limit = by.span().map(|more| Span::minutes((job.limit.unwrap_or(left).0 + more.0).div_ceil(60_000)));
        let whole = limit.map_or(Walltime::Unbounded, |limit| Walltime::Bounded(Span(record.spent.0 + limit.0)));
        let (name, vcluster) = self.find_vcluster(&record.vcluster)?;
        check_walltime(whole, name, vcluster).map(|()| Some((number, limit)))
    }

    /// Slurm has changed a job's time limit, on berth's word or another's.
    pub fn slurm_limit_changed(&mut self, id: SessionId, number: u64, limit: Option<Span>) -> Option<()> {
        self.slurm_job(id).filter(|job| job.number == Some(number))?;
        let job = self.edit_job(id)?;
        let moved = || Some(Time((job.leave_by?.0 + limit?.0).saturating_sub(job.limit?.0)));
        (job.leave_by, job.limit) = (moved(), limit);
        let record = self.edit(id)?;
        let whole = limit.map_or(Walltime::Unbounded, |limit| Walltime::Bounded(Span(record.spent.0 + limit.0)));
        record.request.lifecycle = whole.into();
        self.poll_soon();
        self.move_deadline(id)
    }

    pub(super) fn move_deadline(&mut self, id: SessionId) -> Option<()> {
        let record = self.edit(id)?;
        record.extended = true;
        record.nodes().iter().for_each(|node| self.send_deadline(id, node));
        Some(())
    }
}
