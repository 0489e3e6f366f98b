//! Every call that a client can make, with the check of who may make it.

use std::time::Duration;

use berth_proto::api::{self, Action, Call, NodeAction, NodeState, Page, SessionRequest, State};
use berth_proto::ids::{self, SessionId};
use berth_proto::token::Token;
use berth_proto::units::{Span, Time};
use berth_proto::wire::{Code, Error, Keepalive, question};
use tokio::sync::watch;
use tokio::time::{Instant, timeout, timeout_at};

use super::{Caller, Service, images, internal, unreadable};
use crate::cluster::{Application, SessionRecord, total_usage};
use crate::tokens::Bearer;

/// How long a `Wait` is held at most, so that a waiting client sees its place in the queue move.
const LONGEST_WAIT: Span = Span::seconds(2);
const INSPECT_PATIENCE: Duration = Duration::from_secs(1);
const UPGRADE_PATIENCE: Duration = Duration::from_secs(40);

fn json(answer: impl serde::Serialize) -> Result<Vec<u8>, Error> {
    serde_json::to_vec(&answer).map_err(internal)
}

fn whole<T>(items: Vec<T>) -> Page<T> {
    Page { items, next: None }
}

impl Service {
    /// Returns the answer as JSON.
    pub(crate) async fn call(&self, caller: &Caller, call: Call) -> Result<Vec<u8>, Error> {
        caller.standing.check()?;
        match call {
            Call::Create { request, key, attended } => json(self.create(caller, *request, key, attended).await?),
            Call::Wait { id, state, revision } => json(self.wait(caller, id, state, revision).await?),
            Call::Act { id, action } => {
                let record = self.record(id).await?;
                // Only the owner has a task run again.
                if matches!(action, Action::Retry | Action::Continue) {
                    caller.check_owns(&record)
                } else {
                    caller.check_oversees(&record)
                }?;
                if action == Action::Pause {
                    self.check_not_fixed(caller, id, "pause")?;
                }
                self.change(|shared| shared.cluster.act(&record, action, &caller.user)).await?;
                json(self.view(id).await?)
            }
            Call::Submit { id, argv } => {
                let record = self.own_session(caller, id).await?;
                let submitted = self.change(|shared| shared.cluster.submit(&record, argv)).await;
                json(submitted.inspect_err(|error| self.audit_refusal(&record, caller, error))?)
            }
            Call::Snapshot { id, name, action } => {
                let record = self.record(id).await?;
                caller.check_owns(&record)?;
                self.change(|shared| shared.cluster.snapshot(&record, &name, action)).await?;
                json(self.view(id).await?)
            }
            Call::Templates => {
                caller.check_outside()?;
                json(whole(self.with(|shared| shared.cluster.template_views(caller.is_admin))))
            }
            Call::Template { name, version } => {
                caller.check_outside()?;
                let cluster = &self.lock().cluster;
                json(cluster.template_view(&*cluster.template(&name, version)?, caller.is_admin))
            }
            Call::ApplyTemplate { text } => json(self.apply_template(caller, text).await?),
            Call::DeleteTemplate { name } => {
                caller.check_admin("manage templates")?;
                json(self.change(|shared| shared.cluster.delete_template(&name)).await?)
            }
            Call::Show { id } => json(self.show(caller, id).await?),
            Call::List(filter) => json(self.list(caller, &filter).await?),
            Call::Cancel { id } => {
                caller.check_oversees(&self.record(id).await?)?;
                self.apply(|shared| shared.cluster.cancel(id, &caller.user)).await?;
                json(self.view(id).await?)
            }
            Call::Extend { id, by } => {
                let record = self.record(id).await?;
                caller.check_owns(&record)?;
                self.check_not_fixed(caller, id, "extend")?;
                self.extend(&record, by).await?;
                json(self.view(id).await?)
            }
            Call::Transition { id, to } => {
                caller.check_admin("force a transition")?;
                let record = self.record(id).await?;
                self.change(|shared| shared.cluster.force(&record, to, &caller.user)).await?;
                json(self.view(id).await?)
            }
            Call::Events(filter) => json(self.events(caller, &filter).await?),
            Call::Outputs { id } => {
                caller.check_owns(&self.record(id).await?)?;
                json(whole(self.store.outputs(id, None).await.map_err(unreadable)?))
            }
            Call::Ticket { purpose } => json(self.issue_ticket(caller, purpose)?),
            Call::Nodes => {
                caller.check_outside()?;
                json(whole(self.with(|shared| shared.cluster.node_views())))
            }
            Call::Node { name, action } => json(self.manage_node(caller, &name, action).await?),
            Call::JoinToken { node, lifetime } => {
                caller.check_admin("make join tokens")?;
                node.iter()
                    .try_for_each(|node| ids::check_name("node", node))
                    .map_err(|why| Code::Invalid.because(why))?;
                json(self.make_token(Bearer::Node(node), lifetime).await?)
            }
            Call::CreateToken { user, lifetime } => json(self.make_user_token(caller, user, lifetime).await?),
            Call::Tokens => {
                caller.check_outside()?;
                json(whole(self.with(|shared| shared.tokens.list(caller.scope(), Time::now()))))
            }
            Call::RevokeToken { id } => {
                caller.check_outside()?;
                json(self.change(|shared| shared.tokens.revoke(&id, caller.scope())).await?)
            }
            Call::Whoami => json(api::Identity {
                user: caller.user.clone(),
                admin: caller.is_admin,
                address: self.address.to_string(),
                addresses: self.config.controller.addresses.clone(),
                public_url: self.config.http.public_url.clone(),
            }),
        }
    }

    pub(super) async fn record(&self, id: SessionId) -> Result<SessionRecord, Error> {
        if let Some(record) = self.with(|shared| shared.cluster.record(id).cloned()) {
            return Ok(record);
        }
        self.stored().await?;
        let ended = self.store.session(id).await.map_err(unreadable)?;
        ended.ok_or_else(|| Code::NotFound.because(format!("there is no session {id}: `berth list --all` shows yours")))
    }

    pub(super) async fn view(&self, id: SessionId) -> Result<api::Session, Error> {
        match self.with(|shared| shared.cluster.view(id)) {
            Some(view) => Ok(view),
            None => Ok(self.record(id).await?.view()),
        }
    }

    pub(crate) async fn create(
        &self,
        caller: &Caller,
        request: SessionRequest,
        key: Option<String>,
        attended: bool,
    ) -> Result<api::Session, Error> {
        caller.check_outside()?;
        let digest = if key.is_some() { ids::hex(&ids::sha256(&json(&request)?)[..16]) } else { String::new() };
        // The cluster knows the keys of live sessions. An attended one does not end while its creator still asks.
        if let Some(key) = key.as_ref().filter(|_| !attended) {
            self.stored().await?;
            if let Some(earlier) = self.store.session_with_key(&caller.user, key).await.map_err(unreadable)? {
                return self.view(earlier.as_repeat(&digest)?).await;
            }
        }
        let template = request.template.as_ref().map(|name| self.lock().cluster.template(name, None)).transpose();
        let template = template.map_err(|unknown| Code::Invalid.because(unknown))?;
        let request =
            template.as_ref().map(|stored| stored.complete(&request, caller.is_admin)).transpose()?.unwrap_or(request);
        let images = match &template {
            Some(stored) if stored.template.session.environment.uenv == request.environment.uenv => {
                stored.images.clone()
            }
            _ => images::resolve(request.environment.uenv.as_deref(), &self.config.uenv).await?,
        };
        let (application, mut made) = (
            Application {
                owner: caller.user.clone(),
                request,
                images,
                key,
                digest,
                attended,
                is_admin: caller.is_admin,
                template,
            },
            None,
        );
        match self.change(|shared| shared.cluster.create(application).inspect(|&id| made = Some(id))).await {
            Ok(id) => self.view(id).await,
            Err(error) => {
                // The store may yet take it, and nobody would know of it.
                made.into_iter().for_each(|id| {
                    self.with(|shared| shared.cluster.cancel(id, "the controller, whose database was failing"))
                });
                Err(error)
            }
        }
    }

    fn check_not_fixed(&self, caller: &Caller, id: SessionId, what: &str) -> Result<(), Error> {
        if caller.is_admin { Ok(()) } else { self.lock().cluster.check_not_fixed(id, what) }
    }

    pub(crate) async fn apply_template(&self, caller: &Caller, text: String) -> Result<api::TemplateEntry, Error> {
        caller.check_admin("manage templates")?;
        let parsed = tokio::task::spawn_blocking(move || crate::templates::parse(&text)).await.map_err(internal)?;
        let template = parsed.map_err(|why| Code::Invalid.because(why))?;
        let images = images::resolve(template.session.environment.uenv.as_deref(), &self.config.uenv).await?;
        self.change(|shared| shared.cluster.apply_template(template, images)).await
    }

    async fn wait(
        &self,
        caller: &Caller,
        id: SessionId,
        state: State,
        revision: Option<u64>,
    ) -> Result<api::Session, Error> {
        caller.check_oversees(&self.record(id).await?)?;
        let change = self.with(|shared| {
            shared.cluster.attend(id);
            let is_same = shared
                .cluster
                .record(id)
                .is_some_and(|record| record.state == state && revision.is_none_or(|seen| seen == record.revision));
            is_same.then(|| shared.watchers.entry(id).or_insert_with(|| watch::Sender::new(())).subscribe())
        });
        match change {
            Some(mut change) => drop(
                timeout(LONGEST_WAIT.min(self.config.timeouts.viewer_keepalive()).duration(), change.changed()).await,
            ),
            None => self.stored().await?,
        }
        self.view(id).await
    }

    pub(crate) async fn show(&self, caller: &Caller, id: SessionId) -> Result<api::Session, Error> {
        let record = self.record(id).await?;
        caller.check_oversees(&record)?;
        let ask = |node: &String| Some((node.clone(), self.ask(node, question::Kind::Inspect(record.sandbox()))?));
        let asked: Vec<_> =
            record.parts.iter().filter(|part| !part.gone).filter_map(|part| ask(&part.booking.node)).collect();
        let (deadline, mut usages, mut terminals) = (Instant::now() + INSPECT_PATIENCE, Vec::new(), Vec::new());
        for (node, answer) in asked {
            let Ok(Ok(answer)) = timeout_at(deadline, answer).await else { continue };
            usages.extend(answer.usage);
            terminals.extend(answer.terminals.into_iter().map(|info| api::Terminal {
                id: info.id,
                node: ids::host_of(&node).into(),
                // A command line can hold secrets.
                command: if record.owner == caller.user { info.command } else { String::new() },
                pipes: info.pipes,
                viewers: info.viewers,
                kept: info.kept,
            }));
        }
        let mut view = self.view(id).await?;
        for task in view.tasks.iter_mut().filter(|_| record.owner == caller.user) {
            task.argv = record
                .work
                .tasks
                .iter()
                .find(|known| known.id == task.id)
                .map(|known| known.argv.clone())
                .unwrap_or_default();
        }
        Ok(api::Session { usage: total_usage(usages.into_iter()).or(view.usage), terminals, ..view })
    }

    async fn manage_node(&self, caller: &Caller, name: &str, action: NodeAction) -> Result<api::Node, Error> {
        caller.check_admin("manage nodes")?;
        let before = self.with(|shared| shared.cluster.node_view(name))?;
        match action {
            NodeAction::Drain => {
                self.change(|shared| shared.cluster.set_drain(name, Some(format!("drained by {}", caller.user))))
                    .await?
            }
            NodeAction::Resume => self.change(|shared| shared.cluster.set_drain(name, None)).await?,
            NodeAction::Remove => return self.change(|shared| shared.cluster.remove(name)).await.map(|()| before),
            NodeAction::Upgrade => self.upgrade(name).await?,
        }
        self.with(|shared| shared.cluster.node_view(name))
    }

    /// Returns once the new agent has registered and been reconciled.
    async fn upgrade(&self, name: &str) -> Result<(), Error> {
        let away = || Code::Conflict.because(format!("{name} is not connected"));
        let before = self
            .wait_for(Duration::from_secs(5), |shared| Some(shared.agent(name)?.instance))
            .await
            .ok_or_else(away)?;
        let answer = self.ask(name, question::Kind::Upgrade(Keepalive {})).ok_or_else(away)?;
        let is_back = self.wait_for(UPGRADE_PATIENCE, |shared| {
            let is_reconciled = shared.cluster.node_view(name).is_ok_and(|node| node.state != NodeState::Away);
            (shared.agent(name)?.instance != before && is_reconciled).then_some(())
        });
        tokio::select! {
            Ok(answer) = answer => Err(Code::Conflict.because(format!("{name}: {}", answer.error))),
            back = is_back => back.ok_or_else(|| Code::Internal.because(format!("{name} has not come back with a new agent: see its log"))),
        }
    }

    async fn make_user_token(
        &self,
        caller: &Caller,
        user: Option<String>,
        lifetime: Option<Span>,
    ) -> Result<api::Token, Error> {
        caller.check_outside()?;
        let (user, usual) = (user.unwrap_or(caller.user.clone()), self.config.limits.token_lifetime);
        if user != caller.user {
            caller.check_admin("make tokens for others")?;
            ids::check_name("user", &user).map_err(|why| Code::Invalid.because(why))?;
        }
        if lifetime > Some(usual) {
            caller.check_admin(&format!("make tokens that last longer than {usual}"))?;
        }
        self.make_token(Bearer::User(user), lifetime.unwrap_or(usual)).await
    }

    pub(super) async fn make_token(&self, bearer: Bearer, lifetime: Span) -> Result<api::Token, Error> {
        let grant_key = matches!(bearer, Bearer::Node(_)).then(|| self.authority.grants.public_key());
        let (token, now) = (Token::new(self.authority.pin, grant_key), Time::now());
        self.change(|shared| shared.tokens.add(&token, bearer, now, now + lifetime)).await
    }
}
