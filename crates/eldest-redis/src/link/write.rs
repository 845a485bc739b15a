//! Writes, and what becomes of those that Redis does not confirm.

use redis::{Cmd, cmd, from_redis_value};

use super::backlog::Scope;
use super::session::Session;
use super::{Command, Link, Name};
use crate::record::Key;
use crate::{Error, ErrorKind};

/// Writes that are under way. However they end, with their future dropped included, this process
/// invalidates its copies. Unless they were confirmed, they join the backlog as removals.
struct WriteGuard<'a> {
    link: &'a Link,
    scopes: Vec<Scope>,
    is_confirmed: bool,
}

impl<'a> WriteGuard<'a> {
    fn new(link: &'a Link, scopes: Vec<Scope>) -> Self {
        Self {
            link,
            scopes,
            is_confirmed: false,
        }
    }

    fn end(mut self, outcome: Result<(), Error>) -> Result<(), Error> {
        self.is_confirmed = outcome.is_ok();
        outcome
    }
}

impl Drop for WriteGuard<'_> {
    fn drop(&mut self) {
        let link = self.link;
        for scope in self.scopes.drain(..) {
            match &scope {
                Scope::Key(key) => link.local.invalidate_written(key.as_ref()),
                Scope::Everything => link.local.invalidate_all(),
            }
            if !self.is_confirmed {
                link.backlog.lock().add_failed(scope);
                link.backlog_grew.notify_one();
            }
        }
    }
}

impl Link {
    /// Runs `put`. If Redis refuses it, being full for example, the old value is removed instead.
    ///
    /// `prepare` gives the command and its value. If it fails, the old value is removed too.
    pub(crate) async fn put(
        &self,
        key: Key,
        prepare: impl Future<Output = Result<(Command, bytes::Bytes), Error>>,
    ) -> Result<(), Error> {
        let key = Name::Key(key);
        let guard = WriteGuard::new(self, vec![Scope::Key(key.clone())]);
        let put = prepare.await?.0.encode(&self.prefix, false);
        let session = self.session_to_write(&guard).await?;
        match send_all(&session, vec![put]).await {
            Err(refusal) if refusal.kind() == ErrorKind::Refused => {
                self.record_error(&refusal);
                let _ = guard.end(
                    send_all(
                        &session,
                        vec![self.records.remove(key).encode(&self.prefix, false)],
                    )
                    .await,
                );
                Err(refusal)
            }
            outcome => guard.end(outcome),
        }
    }

    pub(crate) async fn remove(&self, key: Name) -> Result<(), Error> {
        self.delete_now(Scope::Key(key)).await
    }

    pub(crate) async fn evict_all(&self) -> Result<(), Error> {
        self.delete_now(Scope::Everything).await
    }

    async fn delete_now(&self, scope: Scope) -> Result<(), Error> {
        let guard = WriteGuard::new(self, vec![scope]);
        let session = self.session_to_write(&guard).await?;
        let outcome = self.delete(&session, &guard.scopes).await;
        guard.end(outcome)
    }

    /// The write is remembered before it has a session, so a failover cannot slip in between.
    async fn session_to_write(&self, guard: &WriteGuard<'_>) -> Result<Session, Error> {
        if self.has_sentinels {
            for scope in &guard.scopes {
                self.backlog.lock().add_recent(scope.clone());
            }
        }
        self.session(true).await
    }

    pub(super) fn has_backlog(&self) -> bool {
        self.backlog.lock().pending() != (0, false)
    }

    pub(super) async fn replay(&self, session: &Session) -> Result<(), Error> {
        let guard = WriteGuard::new(self, self.backlog.lock().take_failed());
        let outcome = self.delete(session, &guard.scopes).await;
        guard.end(outcome.map_err(|error| error.context("cannot replay failed writes")))
    }

    async fn delete(&self, session: &Session, scopes: &[Scope]) -> Result<(), Error> {
        let mut commands = Vec::new();
        for scope in scopes {
            if let Scope::Key(Name::Tag(tag)) = scope {
                send_all(
                    session,
                    vec![self.records.log_removal(tag).encode(&self.prefix, false)],
                )
                .await?;
            }
            match scope {
                Scope::Key(key) => {
                    commands.push(self.records.remove(key.clone()).encode(&self.prefix, false))
                }
                Scope::Everything => return self.delete_namespace(session).await,
            }
        }
        send_all(session, commands).await
    }

    async fn delete_namespace(&self, session: &Session) -> Result<(), Error> {
        let mut cursor = 0;
        loop {
            let mut scan = cmd("SCAN");
            scan.arg((cursor, "MATCH", self.prefix.pattern(), "COUNT", 1000));
            let page = session.send_one(scan).await?;
            let (next, names): (u64, Vec<Vec<u8>>) =
                from_redis_value(page).map_err(|_| Error::unexpected_reply("SCAN"))?;
            if !names.is_empty() {
                let mut unlink = cmd("UNLINK");
                unlink.arg(names);
                send_all(session, vec![unlink]).await?;
            }
            if next == 0 {
                return Ok(());
            }
            cursor = next;
        }
    }
}

async fn send_all(session: &Session, commands: Vec<Cmd>) -> Result<(), Error> {
    let replies = session.send(commands).await?;
    replies
        .each
        .into_iter()
        .try_for_each(|reply| reply.map(drop))
}
