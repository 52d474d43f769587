//! The users of one workspace, their writes, and the search for leaks.

use std::collections::BTreeMap;

use serde::Serialize;
use synclane_core::{
    ErrorCode, OpResult, OpStatus, Operation, OperationKind, PushRequest, RecordKey, Role, Schema,
    Version,
};

use super::model::{Model, Words, fields_of, words};
use super::users::{MEMBERS, SERVER, User, workspace_role};
use crate::ops::{Stamped, json};
use crate::session::Session;
use crate::verdict::{Stop, Verdict, failed, holds, same};

pub(crate) struct Team {
    /// The connection of each member, and of server code.
    sessions: BTreeMap<User, Session>,
    pub(super) facts: Facts,
}

/// What the suite knows of the workspace. It outlasts the connections.
#[derive(Default)]
pub(super) struct Facts {
    pub(super) model: Model,
    pub(super) head: Version,
    backup: (Model, Version),
    /// The words that would show a leak: the members' names, the keys, and the marks of writes.
    secrets: Words,
    writes: u32,
}

impl Team {
    pub(crate) async fn new(server: Session) -> Verdict<Self> {
        let mut facts = Facts {
            secrets: MEMBERS.map(String::from).into(),
            ..Facts::default()
        };
        facts.model.set_rules(&crate::schema::with_realms());
        Self::connect(server, facts).await
    }

    async fn connect(server: Session, facts: Facts) -> Verdict<Self> {
        let mut sessions = BTreeMap::new();
        for user in MEMBERS {
            sessions.insert(user, server.for_user(user, workspace_role(user)).await?);
        }
        sessions.insert(SERVER, server);
        Ok(Self { sessions, facts })
    }

    pub(crate) fn session(&self, user: User) -> &Session {
        &self.sessions[user]
    }

    /// The latest version, as the last push gave it.
    pub(crate) fn head(&self) -> Version {
        self.facts.head
    }

    /// The members who have at least `role` where the live record `key` is.
    pub(crate) fn users_with(&self, role: Role, key: &RecordKey) -> Vec<User> {
        let model = &self.facts.model;
        let has_role =
            |user: &User| model.live(key).is_some() && model.role(user, key) >= Some(role);
        MEMBERS.into_iter().filter(has_role).collect()
    }

    /// Gives `op` a stamp that beats all before it, and a *mark*: a word such as `w12`, which is
    /// in its stamp and its text, and for a put is also the name of a field.
    pub(crate) fn mark(&mut self, mut op: Operation) -> Operation {
        if op.stamp.device.as_str() != "a" {
            return op;
        }
        self.facts.writes += 1;
        let number = self.facts.writes;
        let mark = format!("w{number}");
        if op.kind != OperationKind::Delete {
            let mut fields = fields_of(&op);
            fields.insert("text".into(), mark.as_str().into());
            if op.kind == OperationKind::Put {
                fields.insert(mark.clone(), true.into());
            }
            op.payload = Some(json(&serde_json::Value::from(fields).to_string()));
        }
        self.facts.secrets.extend([mark.clone(), op.key.clone()]);
        let op = op.by(&mark).time(number).clock(u64::from(number) + 1);
        op.id(&mark.into())
    }

    /// Like [`mark`](Self::mark), with a stamp that loses to every other.
    pub(crate) fn mark_as_old(&mut self, op: Operation) -> Operation {
        self.mark(op).clock(1)
    }

    /// A push of `ops` as `user`, with their marks.
    pub(crate) fn request(&mut self, user: User, ops: impl Into<Vec<Operation>>) -> PushRequest {
        let ops = Vec::from_iter(ops.into().into_iter().map(|op| self.mark(op)));
        let mut request = self.session(user).batch(ops);
        if user != SERVER {
            request.user = Some(user.into());
            request.authority = self.session(user).authority;
        }
        request
    }

    /// Pushes one batch as `user`, and checks that the answer shows them nothing forbidden.
    pub(crate) async fn push(
        &mut self,
        user: User,
        ops: impl Into<Vec<Operation>>,
    ) -> Verdict<Vec<OpResult>> {
        let request = self.request(user, ops);
        self.send(user, request).await
    }

    /// Like [`push`](Self::push), for a request that the case has adjusted.
    pub(crate) async fn send(
        &mut self,
        user: User,
        request: PushRequest,
    ) -> Verdict<Vec<OpResult>> {
        let mut allowed = self.facts.model.allowed_words(user);
        allowed.extend(words_of(&request));
        let response = self.session(user).push_request(request.clone()).await?;

        let mut applied = Vec::from_iter(response.results.iter().zip(&request.ops));
        applied.retain(|(result, _)| result.status == OpStatus::Applied);
        applied.sort_by_key(|(result, _)| result.version);
        let applied = Vec::from_iter(applied.into_iter().map(|(_, op)| op));
        for unit in applied.chunk_by(|a, b| a.group.is_some() && a.group == b.group) {
            self.facts.model.apply(user, unit);
        }
        self.facts.head = response.head;
        for result in response.results.iter().filter(|_| user != SERVER) {
            self.check_for_leaks(user, "a result", result, &allowed)?;
        }
        Ok(response.results)
    }

    /// Pushes one batch and checks the status of each operation.
    pub(crate) async fn push_expecting<const N: usize>(
        &mut self,
        check: &str,
        user: User,
        batch: [(Operation, OpStatus); N],
    ) -> Verdict<Vec<OpResult>> {
        let (ops, expected): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
        let results = self.push(user, ops).await?;
        let agree = results.iter().map(|result| &result.status).eq(&expected);
        holds(check, agree, format!("{expected:?}"), outcomes(&results))?;
        Ok(results)
    }

    /// Pushes writes that must all apply.
    pub(crate) async fn write(&mut self, user: User, ops: impl Into<Vec<Operation>>) -> Verdict {
        self.allows("a permitted write applies (P19)", user, ops)
            .await
    }

    /// Checks that all of `ops` apply, in as many batches as it takes.
    pub(crate) async fn allows(
        &mut self,
        check: &str,
        user: User,
        ops: impl Into<Vec<Operation>>,
    ) -> Verdict {
        let limits = self.session(user).limits();
        // None of these writes has 500 bytes.
        let most = limits.batch_ops.min(limits.batch_bytes / 500).max(1);
        for batch in ops.into().chunks(most) {
            let results = self.push(user, batch).await?;
            let agree = results.iter().all(|r| r.status == OpStatus::Applied);
            holds(check, agree, "all Applied", outcomes(&results))?;
        }
        Ok(())
    }

    /// Checks that each of `ops` is rejected as forbidden, and that nothing is logged.
    pub(crate) async fn forbids(
        &mut self,
        check: &str,
        user: User,
        ops: impl Into<Vec<Operation>>,
    ) -> Verdict {
        let head = self.head();
        let results = self.push(user, ops).await?;
        let forbidden = (OpStatus::Rejected, Some(ErrorCode::Unauthorized));
        let agree = results.iter().all(|r| (r.status, r.code) == forbidden);
        holds(
            check,
            agree,
            "all Rejected, as forbidden",
            outcomes(&results),
        )?;
        same("a refused write leaves no trace", head, self.head())
    }

    /// Fails if `sent`, as JSON, has a secret that `user` may not know now and is not in `known`.
    pub(super) fn check_for_leaks(
        &self,
        user: User,
        what: &str,
        sent: &impl Serialize,
        known: &Words,
    ) -> Verdict {
        let text = wire(sent);
        let mut leaked = words(&text);
        leaked.retain(|word| self.facts.secrets.contains(word) && !known.contains(word));
        if leaked.is_empty() {
            return Ok(());
        }
        let leaked = &leaked - &self.facts.model.allowed_words(user);
        match leaked.is_empty() {
            true => Ok(()),
            false => Err(failed(
                &format!("{what} has nothing that its user may not read (P17)"),
                format!("none of {leaked:?} for {user}"),
                text,
            )),
        }
    }

    /// Has server code act as another process from now on.
    pub(crate) async fn move_server_code_to_second_connection(&mut self) -> Verdict {
        let second = self.session(SERVER).second_connection().await?;
        self.sessions.insert(SERVER, second);
        Ok(())
    }

    /// Changes the stored rules on purpose.
    pub(crate) async fn set_rules(&mut self, schema: &Schema) -> Verdict {
        let server = self.session(SERVER);
        server.context.transcript.note("set the rules");
        server.rule_store()?.set_rules(schema).await?;
        self.facts.model.set_rules(schema);
        Ok(())
    }

    pub(crate) async fn restart(self) -> Verdict<Self> {
        let (server, facts) = self.disconnect();
        Self::connect(server.restart().await?, facts).await
    }

    /// Starts the provider again with another schema. The inner error is its refusal to start.
    pub(crate) async fn reopen_with(self, schema: Schema) -> Verdict<Result<Self, Stop>> {
        let (server, facts) = self.disconnect();
        match server.reopen_with(schema).await {
            Ok(server) => Self::connect(server, facts).await.map(Ok),
            Err(skip @ Stop::Skipped(_)) => Err(skip),
            Err(refusal) => Ok(Err(refusal)),
        }
    }

    pub(crate) async fn backup(&mut self) -> Verdict {
        self.facts.backup = (self.facts.model.clone(), self.head());
        self.session(SERVER).backup().await
    }

    pub(crate) async fn restore(self) -> Verdict<Self> {
        let (server, mut facts) = self.disconnect();
        (facts.model, facts.head) = facts.backup.clone();
        Self::connect(server.restore().await?, facts).await
    }

    fn disconnect(self) -> (Session, Facts) {
        (self.session(SERVER).clone(), self.facts)
    }
}

fn outcomes(results: &[OpResult]) -> Vec<(OpStatus, &Option<String>)> {
    results.iter().map(|r| (r.status, &r.error)).collect()
}

pub(super) fn words_of(value: &impl Serialize) -> Words {
    words(&wire(value))
}

fn wire(value: &impl Serialize) -> String {
    serde_json::to_string(value).expect("what a provider answers has a JSON form")
}
