//! Makes a session's request from flags, a file, the user's defaults and the caller's surroundings, in that order of rank.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result, anyhow, ensure};
use berth_proto::api::{Lifecycle, OVERRIDABLE, Resources, SessionRequest, SlurmRequest, WrittenRequest};
use berth_proto::document;
use berth_proto::units::{Span, Time};
use berth_uenv::Source;

use crate::arguments::Session;
use crate::defaults::Defaults;

pub(crate) async fn build(flags: &Session, defaults: &Defaults) -> Result<SessionRequest> {
    let file = flags.file.as_deref().map(read).transpose()?.unwrap_or_default();
    let template = flags.template.clone().or(file.template);
    // A template knows better than the user's defaults, and its sessions start in their workspace.
    let defaults = if template.is_some() { &Defaults { log: defaults.log, ..Defaults::default() } } else { defaults };
    let lifecycle = match flags.walltime {
        None if file.lifecycle != Lifecycle::default() => file.lifecycle,
        walltime => walltime.or(defaults.walltime).map(Into::into).unwrap_or_default(),
    };
    let (mut environment, mut variables) = (file.environment, file.variables);
    for setting in &flags.var {
        let (name, value) =
            setting.split_once('=').with_context(|| format!("--var {setting}: write it as NAME=VALUE"))?;
        variables.insert(name.into(), value.into());
    }
    environment.variables = exported(&flags.export, true, environment.variables)?;
    environment.chdir = match flags.chdir.as_deref().or(environment.chdir.as_deref().map(Path::new)) {
        None if template.is_some() => None,
        wanted => directory(wanted)?,
    };
    environment.network = flags.network.unwrap_or(environment.network);
    environment.view = flags.view.clone().or(environment.view);
    if let Some(uenv) = flags.uenv.clone().or(environment.uenv.take()) {
        environment.uenv = Some(find_own_images(&uenv).await?);
    }
    let has_gpus = flags.gpus.is_some() || flags.gpus_per_node.is_some();
    let flagged = [
        flags.nodes.is_some(),
        flags.cpus.is_some(),
        has_gpus,
        flags.network.is_some(),
        flags.class.is_some(),
        flags.checkpoint.is_some(),
    ];
    let given =
        OVERRIDABLE.into_iter().zip(flagged).filter(|(_, is_given)| *is_given).map(|(pointer, _)| pointer.into());
    Ok(SessionRequest {
        given: given.chain(file.given).collect(),
        name: flags.name.clone().or(file.name).filter(|name| !name.is_empty()),
        tenant: flags.tenant.clone().or(file.tenant).or(defaults.tenant.clone()),
        vcluster: flags.vcluster.clone().or(file.vcluster).or(defaults.vcluster.clone()),
        detach: flags.detach || file.detach,
        reservation_id: flags.reservation_id.clone().or(file.reservation_id),
        class: flags.class.unwrap_or(file.class),
        checkpoint: flags.checkpoint.unwrap_or(file.checkpoint),
        template,
        variables,
        timeslot_start: flags.start.or(file.timeslot_start),
        timeslot_end: flags.end.or(file.timeslot_end),
        sensitive: flags.sensitive || file.sensitive,
        log: file.log && defaults.log && !flags.no_log,
        resources: resources(flags, file.resources)?,
        lifecycle,
        environment,
        slurm: SlurmRequest {
            job: flags.slurm_job.or(file.slurm.job),
            partition: file.slurm.partition,
            qos: flags.qos.clone().or(file.slurm.qos),
            reservation: flags.reservation.clone().or(file.slurm.reservation),
        },
    })
}

/// Without an offset a time is local, and a time of day is the next such.
pub(crate) fn parse_time(text: &str) -> Result<Time, String> {
    let (text, now) = (text.trim(), jiff::ZonedDateTime::now());
    if let Some(after) = text.strip_prefix("now+").or(text.strip_prefix('+')) {
        return Ok(Time::now() + after.parse::<Span>()?);
    }
    let next = |time| {
        let today = now.with().time(time).build().ok()?;
        if today > now { Some(today) } else { today.tomorrow().ok() }
    };
    let local = || match text.parse::<jiff::civil::DateTime>() {
        Ok(civil) => civil.to_zoned_datetime(now.time_zone().clone()).ok(),
        Err(_) => next(text.parse().ok().filter(|_| text.contains(':'))?),
    };
    let found = if text == "now" {
        Some(Time::now())
    } else {
        text.parse().ok().or_else(|| local()?.timestamp().to_string().parse().ok())
    };
    found.ok_or_else(|| "write it as 2030-01-31T09:00, 14:30, +2h or now".into())
}

fn read(path: &Path) -> Result<SessionRequest> {
    let text = document::read_text(path).map_err(|why| anyhow!(why))?;
    ensure!(!text.trim().is_empty(), "{} is empty: for a request with every default, write {{}}", path.display());
    let as_yaml = |_| match serde_saphyr::from_str(&text) {
        Ok(WrittenRequest(value)) => Ok(value),
        Err(error) => Err(error.without_snippet().to_string()),
    };
    serde_json::from_str(&text)
        .or_else(as_yaml)
        .and_then(SessionRequest::parse)
        .map_err(|why| anyhow!("{}: {why}", path.display()))
}

fn resources(flags: &Session, mut resources: Resources) -> Result<Resources> {
    resources.nodes = flags.nodes.unwrap_or(resources.nodes);
    resources.cpus = flags.cpus.unwrap_or(resources.cpus);
    resources.mem = flags.mem.or(resources.mem);
    resources.exclusive |= flags.exclusive;
    let mut constraints = BTreeMap::new();
    for constraint in flags.constraint.iter().flat_map(|list| list.split([',', '&'])) {
        let (key, value) = constraint.split_once([':', '=']).unwrap_or((constraint, ""));
        ensure!(
            !key.trim().is_empty() && !constraint.contains('|'),
            "{constraint:?} is no constraint: write it as KEY:VALUE"
        );
        let other = constraints.insert(key.trim().to_owned(), value.trim().to_owned());
        ensure!(
            other.is_none_or(|other| other == value.trim()),
            "the constraint {key} is given with two values, and no node can have both"
        );
    }
    resources.constraints.extend(constraints);
    if let Some(gpus) = flags.gpus.as_ref().or(flags.gpus_per_node.as_ref()) {
        let (kind, count) = gpus.rsplit_once(':').map_or((None, gpus.as_str()), |(kind, count)| (Some(kind), count));
        let count: u32 =
            count.parse().ok().with_context(|| format!("{gpus:?} is no number of GPUs: write it as 2 or GH200:2"))?;
        let nodes = if flags.gpus.is_some() { resources.nodes.max(1) } else { 1 };
        ensure!(
            count.is_multiple_of(nodes),
            "--gpus counts all GPUs, and {count} do not spread evenly over {nodes} nodes: see --gpus-per-node"
        );
        resources.gpus = count / nodes;
        resources.constraints.extend(kind.map(|kind| ("gpu_type".into(), kind.into())));
    }
    Ok(resources)
}

/// The variables that `--export` names, as in Slurm. `given` ranks above the caller's own and below `NAME=VALUE`.
pub(crate) fn exported(
    export: &[String],
    all_by_default: bool,
    given: BTreeMap<String, String>,
) -> Result<BTreeMap<String, String>> {
    let items: Vec<_> =
        export.iter().flat_map(|list| list.split(',')).filter(|item| !item.eq_ignore_ascii_case("none")).collect();
    let all = export.is_empty() && all_by_default || items.iter().any(|item| item.eq_ignore_ascii_case("all"));
    let own =
        std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
    let mut variables: BTreeMap<_, _> = own.filter(|(name, _)| all || items.contains(&name.as_str())).collect();
    variables.extend(given);
    variables
        .extend(items.iter().filter_map(|item| item.split_once('=')).map(|(name, value)| (name.into(), value.into())));
    ensure!(!variables.contains_key(""), "--export takes ALL, NONE, NAME or NAME=VALUE");
    variables.remove("BERTH_TOKEN");
    Ok(variables)
}

/// `wanted` as an absolute path, or else the present directory, by the name that the shell knows it under.
pub(crate) fn directory(wanted: Option<&Path>) -> Result<Option<String>> {
    let Some(wanted) = wanted else {
        let real = std::env::current_dir().ok();
        let named = std::env::var("PWD")
            .ok()
            .filter(|named| named.starts_with('/') && std::fs::canonicalize(named).ok() == real);
        return Ok(named.or_else(|| real?.into_os_string().into_string().ok()));
    };
    Ok(Some(std::path::absolute(wanted)?.to_str().context("the directory's name is not UTF-8")?.into()))
}

/// Replaces relative paths, and labels that the user's own repository has, by absolute paths. The controller looks for
/// the other labels in the site's repositories.
async fn find_own_images(list: &str) -> Result<String> {
    let repositories = berth_uenv::user_repositories(|name| std::env::var(name).ok());
    let (system, mut found) = (std::env::var("CLUSTER_NAME").ok(), Vec::new());
    for mut uenv in berth_uenv::parse_list(list)? {
        let file = match &uenv.source {
            Source::File(path) => Some(path.clone()),
            Source::Label(label) => berth_uenv::resolve(label, &repositories, system.as_deref()).await?,
        };
        if let Some(file) = file.map(std::path::absolute).transpose()? {
            ensure!(
                !file.to_string_lossy().contains([',', ':']),
                "the path of a uenv cannot hold `,` or `:`, as {} does",
                file.display()
            );
            uenv.source = Source::File(file);
        }
        found.push(uenv.to_string());
    }
    Ok(found.join(","))
}
