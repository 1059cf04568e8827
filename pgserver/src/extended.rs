//! The extended protocol: prepared statements, and portals that run them.
//!
//! `Parse` prepares a statement, `Bind` makes a portal of it with values for its parameters, and
//! `Execute` runs the portal. A statement lives until it is closed. A portal lives until the end of
//! its transaction, or a rollback to a savepoint made before it. Of each there is also one without
//! a name, which the next of its kind replaces.

use std::collections::HashMap;
use std::sync::Arc;

use crescando_planner::{
    Binding, Command, Field, Framing, MAX_SHOWN_QUERY_BYTES, Moment, Prepared, Tag, parse,
};
use crescando_storage::{Error, Result, SqlState, Type, Value, Zone, decode_utf8};
use pgwire::messages::data::ParameterDescription;
use pgwire::messages::extendedquery::{
    Bind, BindComplete, Close, CloseComplete, Describe, Execute, Parse, ParseComplete,
    PortalSuspended, TARGET_TYPE_BYTE_PORTAL, TARGET_TYPE_BYTE_STATEMENT,
};
use pgwire::messages::response::EmptyQueryResponse;

use crate::connection::{Answer, Connection};
use crate::cursor::Cursor;
use crate::encoder::{Format, Formats};
use crate::inbox::violation;
use crate::wire::Failure;

/// The two ways in which a client leaves a parameter's type to be inferred.
const UNSPECIFIED_OID: u32 = 0;
const UNKNOWN_OID: u32 = 705;

enum Statement {
    /// No SQL at all, with the parameters that were declared for it.
    Empty(Vec<Type>),
    /// With the start of its text.
    Prepared(Box<Prepared>, String),
}

impl Statement {
    fn parameters(&self) -> &[Type] {
        match self {
            Self::Empty(parameters) => parameters,
            Self::Prepared(prepared, _) => prepared.parameters(),
        }
    }

    fn fields(&self) -> Option<&Arc<[Field]>> {
        match self {
            Self::Empty(_) => None,
            Self::Prepared(prepared, _) => prepared.fields(),
        }
    }
}

struct Portal {
    statement: Arc<Statement>,
    formats: Formats,
    made: Moment,
    /// Taken when the statement runs, which it does once.
    binding: Option<Binding>,
    cursor: Option<Cursor>,
}

/// A connection's statements and portals by name. The unnamed ones have the empty name.
#[derive(Default)]
pub struct Objects {
    statements: HashMap<String, Arc<Statement>>,
    portals: HashMap<String, Portal>,
}

impl Objects {
    pub fn close_portals_since(&mut self, moment: Moment) {
        self.portals.retain(|_, portal| portal.made < moment);
    }

    pub fn close_unnamed_portal(&mut self) {
        self.portals.remove("");
    }

    pub fn close_unnamed_statement(&mut self) {
        self.statements.remove("");
    }

    /// Runs `DEALLOCATE`, by which drivers close one named statement, or with `None` all of them.
    pub fn deallocate(&mut self, name: Option<&str>) -> Result<Tag> {
        let Some(name) = name else {
            self.statements.retain(|name, _| name.is_empty());
            return Ok(Command::Utility("DEALLOCATE ALL").tag(0));
        };
        self.statement(name)?;
        self.statements.remove(name);
        Ok(Command::Utility("DEALLOCATE").tag(0))
    }

    fn statement(&self, name: &str) -> Result<&Arc<Statement>> {
        self.statements.get(name).ok_or_else(|| {
            let message = match name {
                "" => "unnamed prepared statement does not exist".to_owned(),
                _ => format!("prepared statement \"{name}\" does not exist"),
            };
            Error::new(SqlState::INVALID_SQL_STATEMENT_NAME, message)
        })
    }
}

impl Connection<'_> {
    pub async fn parse(&mut self, message: Parse) -> Result<(), Failure> {
        let name = message.name.unwrap_or_default();
        if name.is_empty() {
            self.objects.close_unnamed_statement();
        }
        let mut statements = parse(&message.query)?;
        if statements.len() > 1 {
            let message = "cannot insert multiple commands into a prepared statement";
            return Err(Error::new(SqlState::SYNTAX_ERROR, message).into());
        }
        let declared =
            message.type_oids.into_iter().map(declared_type).collect::<Result<Vec<_>>>()?;
        let statement = match statements.pop() {
            None => {
                Statement::Empty(declared.into_iter().map(|ty| ty.unwrap_or(Type::Text)).collect())
            }
            Some(parsed) => {
                let text = message.query
                    [..message.query.floor_char_boundary(MAX_SHOWN_QUERY_BYTES)]
                    .to_owned();
                Statement::Prepared(Box::new(self.session.prepare(parsed, &declared).await?), text)
            }
        };
        if self.objects.statements.contains_key(&name) {
            let message = format!("prepared statement \"{name}\" already exists");
            return Err(Error::new(SqlState::DUPLICATE_PREPARED_STATEMENT, message).into());
        }
        self.objects.statements.insert(name, Arc::new(statement));
        Ok(self.wire.outbox.push(ParseComplete::new())?)
    }

    pub async fn bind(&mut self, message: Bind) -> Result<()> {
        let name = message.portal_name.unwrap_or_default();
        let statement_name = message.statement_name.unwrap_or_default();
        let statement = Arc::clone(self.objects.statement(&statement_name)?);

        let (given, required) = (message.parameters.len(), statement.parameters().len());
        let codes = message.parameter_format_codes.len();
        if codes > 1 && codes != given {
            return Err(violation(format!(
                "bind message has {codes} parameter formats but {given} parameters"
            )));
        }
        if given != required {
            return Err(violation(format!(
                "bind message supplies {given} parameters, but prepared statement \"{statement_name}\" requires {required}"
            )));
        }
        if !name.is_empty()
            && (self.objects.portals.contains_key(&name)
                || self.session.cursor_fields(&name).is_some())
        {
            return Err(Error::new(
                SqlState::DUPLICATE_CURSOR,
                format!("cursor \"{name}\" already exists"),
            ));
        }

        let formats = Formats::new(message.parameter_format_codes)?;
        let parameters = message.parameters.iter().zip(statement.parameters()).enumerate();
        let zone = self.session.input_zone();
        let parameters = parameters.map(|(index, (bytes, &ty))| {
            parameter(bytes.as_deref(), ty, formats.get(index), zone)
                .map_err(|error| error.with_context(parameter_context(&name, index)))
        });
        let parameters = parameters.collect::<Result<_>>()?;

        let codes = message.result_column_format_codes.len();
        let formats = match statement.fields().map(|fields| fields.len()) {
            None => Formats::default(),
            Some(columns) if codes > 1 && codes != columns => {
                return Err(violation(format!(
                    "bind message has {codes} result formats but query has {columns} columns"
                )));
            }
            Some(_) => Formats::new(message.result_column_format_codes)?,
        };
        let binding = match &*statement {
            Statement::Empty(_) => self.session.check_usable().map(|()| None)?,
            Statement::Prepared(prepared, _) => {
                Some(self.session.bind(prepared, parameters).await?)
            }
        };
        let made = self.session.moment();
        self.objects
            .portals
            .insert(name, Portal { statement, formats, made, binding, cursor: None });
        self.wire.outbox.push(BindComplete::new())
    }

    pub fn describe(&mut self, message: Describe) -> Result<()> {
        let name = message.name.unwrap_or_default();
        let outbox = &mut self.wire.outbox;
        // As in PostgreSQL, a transaction that has failed describes only what gives no rows.
        let check = |statement: &Statement| match statement.fields() {
            Some(_) => self.session.check_usable(),
            None => Ok(()),
        };
        match message.target_type {
            TARGET_TYPE_BYTE_STATEMENT => {
                let statement = self.objects.statement(&name)?;
                check(statement)?;
                outbox.push(ParameterDescription::new(
                    statement.parameters().iter().map(|ty| ty.oid()).collect(),
                ))?;
                outbox.describe(statement.fields(), &Formats::default())
            }
            TARGET_TYPE_BYTE_PORTAL if let Some(fields) = self.session.cursor_fields(&name) => {
                outbox.describe(Some(fields), &Formats::default())
            }
            TARGET_TYPE_BYTE_PORTAL => {
                let portal = self.objects.portals.get(&name).ok_or_else(|| no_portal(&name))?;
                check(&portal.statement)?;
                outbox.describe(portal.statement.fields(), &portal.formats)
            }
            other => Err(violation(format!("invalid DESCRIBE message subtype {other}"))),
        }
    }

    pub async fn execute(&mut self, message: Execute) -> Result<(), Failure> {
        self.wire.interrupt.begin_statement();
        self.wire.interrupt.check()?;
        let name = message.name.unwrap_or_default();
        let mut portal = self.objects.portals.remove(&name).ok_or_else(|| no_portal(&name))?;
        let limit = if message.max_rows > 0 { message.max_rows as usize } else { usize::MAX };
        let result = self.run_portal(&name, &mut portal, limit).await;
        self.objects.portals.insert(name, portal);
        result
    }

    /// A portal that fails is left with neither a binding nor a cursor, and cannot be run again.
    async fn run_portal(
        &mut self,
        name: &str,
        portal: &mut Portal,
        limit: usize,
    ) -> Result<(), Failure> {
        let Statement::Prepared(prepared, text) = &*portal.statement else {
            return Ok(self.wire.outbox.push(EmptyQueryResponse::new())?);
        };
        self.session.check_may_run(prepared)?;
        self.session.begin_query(text);
        self.wire.allow(self.session.statement_timeout());
        let is_last = self.wire.is_sync_next();
        let mut cursor = match (portal.binding.take(), portal.cursor.take()) {
            (Some(binding), _) => {
                let framing = Framing { is_one_of_several: false, is_last };
                let interruption = self.wire.interruption();
                let response =
                    self.session.execute(prepared, binding, framing, interruption).await?;
                match self.respond(response, Some(portal.formats.clone())).await? {
                    Answer::Done(tag) => return self.complete(tag, is_last).await,
                    Answer::Copied(tag) => return self.complete(tag, false).await,
                    Answer::Rows(cursor) => cursor,
                }
            }
            (None, Some(cursor)) => cursor,
            (None, None) => {
                let message = format!("portal \"{name}\" cannot be run");
                return Err(Error::new(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message).into());
            }
        };
        match cursor.send_some(self.wire, self.session.zone(), limit).await? {
            Some(tag) => self.complete(tag, is_last).await?,
            None => self.wire.outbox.push(PortalSuspended::new())?,
        }
        portal.cursor = Some(cursor);
        Ok(())
    }

    /// Closing what does not exist is not an error.
    pub fn close(&mut self, message: Close) -> Result<()> {
        let name = message.name.unwrap_or_default();
        match message.target_type {
            TARGET_TYPE_BYTE_STATEMENT => drop(self.objects.statements.remove(&name)),
            TARGET_TYPE_BYTE_PORTAL => {
                self.objects.portals.remove(&name);
                self.session.close_cursor(&name);
            }
            other => return Err(violation(format!("invalid CLOSE message subtype {other}"))),
        }
        self.wire.outbox.push(CloseComplete::new())
    }
}

fn declared_type(oid: u32) -> Result<Option<Type>> {
    match oid {
        UNSPECIFIED_OID | UNKNOWN_OID => Ok(None),
        _ => Type::from_oid(oid)
            .map(Some)
            .ok_or_else(|| Error::unsupported(format!("a parameter of type OID {oid}"))),
    }
}

fn parameter(bytes: Option<&[u8]>, ty: Type, format: Format, zone: &Zone) -> Result<Value> {
    match (bytes, format) {
        (None, _) => Ok(Value::Null),
        (Some(bytes), Format::Text) => Value::parse(decode_utf8(bytes)?, ty, zone),
        (Some(bytes), Format::Binary) => Value::parse_binary(bytes, ty),
    }
}

fn parameter_context(portal: &str, index: usize) -> String {
    match portal {
        "" => format!("unnamed portal parameter ${}", index + 1),
        _ => format!("portal \"{portal}\" parameter ${}", index + 1),
    }
}

fn no_portal(name: &str) -> Error {
    Error::new(SqlState::INVALID_CURSOR_NAME, format!("portal \"{name}\" does not exist"))
}
