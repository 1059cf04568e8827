//! `SET`, `SHOW`, `DISCARD` and the other statements that are run with no plan.

use std::sync::Arc;

use crescando_frontend::{Discard, Field, SessionStatement, SetForm};
use crescando_storage::{Result, SqlState, Type};

use super::Session;
use super::control::only_in_blocks;
use crate::dispatch::Company;
use crate::{Command, Response, RowStream, settings};

impl Session {
    pub(super) async fn command(
        &mut self,
        statement: &SessionStatement,
        company: Company,
    ) -> Result<Response> {
        // It may change what a refresh has to do.
        self.open().refreshed = None;
        let tag = match statement {
            SessionStatement::Transaction(statement) => self.control(statement).await?,
            SessionStatement::Set { name, value, form } => {
                if *form == SetForm::Local {
                    self.warn_outside_block(company, "SET LOCAL");
                } else if value.is_none() && name == "transaction_isolation" {
                    self.warn_outside_block(company, "RESET TRANSACTION");
                }
                self.set(name, value.as_deref(), *form)?;
                if *form == SetForm::Reset { "RESET" } else { "SET" }
            }
            SessionStatement::SetModes(modes) => {
                self.warn_outside_block(company, "SET TRANSACTION");
                modes.iter().try_for_each(|mode| self.open().set_mode(*mode))?;
                "SET"
            }
            SessionStatement::SetDefaultModes(modes, form) => {
                for (name, value) in modes.iter().copied().map(settings::default_for) {
                    self.set(name, Some(value), *form)?;
                }
                "SET"
            }
            SessionStatement::SetConstraints => {
                self.warn_outside_block(company, "SET CONSTRAINTS");
                "SET CONSTRAINTS"
            }
            SessionStatement::ResetAll => {
                self.reset_all();
                "RESET"
            }
            SessionStatement::Show { name } => {
                let modes = self.open().modes;
                return show(Some(name), &[self.settings.current(modes).show(name)?.into()]);
            }
            SessionStatement::ShowAll => {
                let modes = self.open().modes;
                let current = self.settings.current(modes);
                let cells = current.entries().flat_map(|it| [it.name, it.value, it.description]);
                return show(None, &cells.map(str::to_owned).collect::<Vec<_>>());
            }
            SessionStatement::Fetch { name, direction, is_move } => {
                return self.fetch(name, *direction, *is_move).await;
            }
            SessionStatement::Close { name } => {
                self.named.close(name.as_deref())?;
                if name.is_some() { "CLOSE CURSOR" } else { "CLOSE CURSOR ALL" }
            }
            SessionStatement::Unlisten => "UNLISTEN",
            SessionStatement::Deallocate { name } if self.named.deallocate(name.as_deref()) => {
                "DEALLOCATE"
            }
            SessionStatement::Deallocate { name } => return Ok(Response::Deallocate(name.clone())),
            SessionStatement::Discard(Discard::All) => {
                company.check_alone("DISCARD ALL")?;
                self.reset_all();
                self.named = Default::default();
                self.discard_temporary().await?;
                self.attachment.discard_sequences();
                self.sync().await?;
                return Ok(Response::DiscardAll);
            }
            // A plan is made again whenever anything that it rests on has changed.
            SessionStatement::Discard(Discard::Plans) => "DISCARD PLANS",
            SessionStatement::Discard(Discard::Sequences) => {
                self.attachment.discard_sequences();
                "DISCARD SEQUENCES"
            }
            SessionStatement::Discard(Discard::Temporary) => {
                self.discard_temporary().await?;
                "DISCARD TEMP"
            }
            SessionStatement::Checkpoint => {
                let catalog = self.planner.database.catalog()?;
                self.context.namespace.rights(&catalog).require_superuser("do CHECKPOINT")?;
                self.planner.database.checkpoint().await?;
                "CHECKPOINT"
            }
        };
        Ok(Response::Done(Command::Utility(tag).tag(0)))
    }

    pub(super) fn set(&mut self, name: &str, value: Option<&str>, form: SetForm) -> Result<()> {
        if let Some(mode) = self.settings.set(name, value, form == SetForm::Local)? {
            self.open().set_mode(mode)?;
        }
        self.follow_settings();
        Ok(())
    }

    fn reset_all(&mut self) {
        self.settings.reset_all();
        self.follow_settings();
    }

    async fn discard_temporary(&mut self) -> Result<()> {
        let options = self.settings.effects().options;
        let statement = self.open().transaction.statement(options);
        // As in PostgreSQL, this counts as the transaction's first query.
        statement.snapshot().await?;
        self.attachment.discard_temporary(&statement).await
    }

    /// The statement still has its effect, for the little that is left of the transaction.
    fn warn_outside_block(&mut self, company: Company, command: &str) {
        if company != Company::Block {
            self.warn(SqlState::NO_ACTIVE_SQL_TRANSACTION, only_in_blocks(command));
        }
    }
}

fn show(name: Option<&str>, cells: &[String]) -> Result<Response> {
    Ok(Response::Rows(RowStream::text(Command::Utility("SHOW"), shown_fields(name)?, cells)))
}

/// The columns of `SHOW`, for one setting or for all.
pub(crate) fn shown_fields(name: Option<&str>) -> Result<Arc<[Field]>> {
    let text = |name: &str| Field::new(name, Type::Text);
    Ok(match name {
        Some(name) => [text(settings::proper_name(name)?)].into(),
        None => ["name", "setting", "description"].map(text).into(),
    })
}
