//! What a session keeps by name: the statements of `PREPARE`, and cursors.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_frontend::{
    Arguments, CursorOptions, Direction, Field, Parsed, Preparation, SessionStatement,
};
use crescando_storage::{Error, Result, SqlState};

use super::cursor::{Cursor, no_cursor};
use super::{Binding, Moment, Readiness, Session};
use crate::{Command, Prepared, Response, RowStream};

#[derive(Default)]
pub(super) struct Named {
    statements: HashMap<String, Arc<Prepared>>,
    cursors: HashMap<String, Cursor>,
}

impl Named {
    /// Closes the cursors that were declared at this moment or later. A commit leaves the held ones.
    pub fn end_since(&mut self, moment: Moment, is_commit: bool) {
        self.cursors.retain(|_, cursor| {
            if is_commit && cursor.is_held() {
                cursor.made = None;
            }
            cursor.made.is_none_or(|made| made < moment)
        });
    }

    /// `None` stands for all.
    pub fn close(&mut self, name: Option<&str>) -> Result<()> {
        match name {
            Some(name) => self.cursors.remove(name).map(drop).ok_or_else(|| no_cursor(name)),
            None => {
                self.cursors.clear();
                Ok(())
            }
        }
    }

    /// Says whether that was all there was to do. The protocol's statements are not kept here.
    pub fn deallocate(&mut self, name: Option<&str>) -> bool {
        match name {
            Some(name) => self.statements.remove(name).is_some(),
            None => {
                self.statements.clear();
                false
            }
        }
    }

    fn statement(&self, name: &str) -> Result<&Arc<Prepared>> {
        self.statements.get(name).ok_or_else(|| {
            let message = format!("prepared statement \"{name}\" does not exist");
            Error::new(SqlState::INVALID_SQL_STATEMENT_NAME, message)
        })
    }

    /// The columns that a `FETCH` or an `EXECUTE` would give now.
    pub fn fields_of(&self, parsed: &Parsed) -> Result<Option<Arc<[Field]>>> {
        Ok(match (parsed.session_statement(), parsed.execution()) {
            (Some(SessionStatement::Fetch { name, is_move: false, .. }), _) => {
                self.cursors.get(name).map(|it| it.fields.clone())
            }
            (_, Some((name, _))) => self.statement(name)?.fields().cloned(),
            _ => None,
        })
    }
}

impl Session {
    /// The columns of a cursor, which the protocol can describe as a portal.
    pub fn cursor_fields(&self, name: &str) -> Option<&Arc<[Field]>> {
        self.named.cursors.get(name).map(|cursor| &cursor.fields)
    }

    /// Closing what does not exist is no error.
    pub fn close_cursor(&mut self, name: &str) {
        self.named.cursors.remove(name);
    }

    pub(super) async fn prepare_as(
        &mut self,
        name: &str,
        preparation: &Preparation,
    ) -> Result<Response> {
        let prepared = self
            .prepare_shared(preparation.statement.clone(), &preparation.declared_types()?)
            .await?;
        if self.named.statements.contains_key(name) {
            let message = format!("prepared statement \"{name}\" already exists");
            return Err(Error::new(SqlState::DUPLICATE_PREPARED_STATEMENT, message));
        }
        self.named.statements.insert(name.to_owned(), Arc::new(prepared));
        Ok(Response::Done(Command::Utility("PREPARE").tag(0)))
    }

    /// The statement that an `EXECUTE` names, and its parameters.
    pub(super) fn executed(
        &mut self,
        name: &str,
        arguments: &Arguments,
    ) -> Result<(Arc<Prepared>, Binding)> {
        let prepared = self.named.statement(name)?.clone();
        let catalog = self.open().transaction.catalog()?;
        self.follow_transaction(&catalog);
        let values = arguments.evaluate(name, prepared.parameters(), &self.context)?;
        Ok((prepared, Binding(Readiness::Unplanned(values))))
    }

    pub(super) async fn declare(
        &mut self,
        options: &CursorOptions,
        rows: RowStream,
    ) -> Result<Response> {
        if self.named.cursors.contains_key(&options.name) {
            let message = format!("cursor \"{}\" already exists", options.name);
            return Err(Error::new(SqlState::DUPLICATE_CURSOR, message));
        }
        let executor = &self.planner.executor;
        let cursor =
            Cursor::new(options.clone(), rows, self.moment(), &|| executor.memory()).await?;
        self.named.cursors.insert(options.name.clone(), cursor);
        Ok(Response::Done(Command::Utility("DECLARE CURSOR").tag(0)))
    }

    /// A cursor whose query has failed, or was canceled, is closed.
    pub(super) async fn fetch(
        &mut self,
        name: &str,
        direction: Direction,
        is_move: bool,
    ) -> Result<Response> {
        let (name, mut cursor) =
            self.named.cursors.remove_entry(name).ok_or_else(|| no_cursor(name))?;
        let executor = &self.planner.executor;
        let response = cursor.fetch(direction, is_move, &|| executor.memory()).await;
        let is_sound = |error: &Error| error.state == SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE;
        if response.as_ref().err().is_none_or(is_sound) {
            self.named.cursors.insert(name, cursor);
        }
        response
    }
}
