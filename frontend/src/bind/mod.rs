//! Syntax trees to typed statements, by PostgreSQL's rules for names and types.
//!
//! A [`Binder`] walks one statement. It keeps a [`Level`] for each query that it is inside, which
//! holds the names in scope and gathers that query's aggregates and window calls. An expression
//! comes back as a [`Typed`], which has no type yet if it is a string literal, NULL or a parameter:
//! whatever uses it gives it one.
//!
//! A view, a default or a check is kept as text, and bound anew within each statement that needs it
//! (`stored`).
//!
//! sqlparser's structs are taken apart field by field, so that a clause which a new version learns
//! to parse stops the build rather than being ignored.
//!
//! Left out: writes in `WITH`.

mod aggregate;
mod array;
mod assignment;
mod call;
mod cluster;
mod coerce;
mod collation;
mod comparison;
mod conditional;
mod conflict;
mod constraints;
mod copy;
mod ddl;
mod expression;
mod from;
mod group;
mod grouping_sets;
mod insert;
mod join;
mod lateral;
mod lock;
mod names;
mod notes;
mod object;
mod operator;
mod order;
mod prepared;
mod query;
mod record;
pub(crate) mod render;
mod role;
mod scope;
mod select;
mod sequence;
mod sets;
mod stored;
mod subquery;
mod table;
mod table_function;
mod tail;
mod target;
mod types;
mod view;
mod window;
mod with;
mod write;

use std::cell::Cell;
use std::fmt;
use std::sync::Arc;

use compact_str::CompactString;
use crescando_storage::{ColumnId, Error, Expr, LockStrength, Result, SqlState, Type, Value, Zone};
use crescando_table::{Catalog, Oid, Privileges, Table};
use sqlparser::ast;
use sqlparser::tokenizer::Span;

pub(crate) use self::coerce::common_type;
pub use self::ddl::{Redefinition, RowWork, TableStatement};
pub use self::object::ObjectChange;
use self::scope::Level;
use self::stored::Naming;
pub use self::stored::serial_default;
pub(crate) use self::types::resolve as resolve_type;
use crate::functions::Function;
use crate::limits::{MAX_DEPTH, MAX_IMPLIED_TERMS, too_deep};
use crate::parse::{Syntax, near};
use crate::{
    Bound, Columns, Extension, Field, Namespace, Parsed, Rights, Scalar, Statement, SystemView,
};

/// Checks a statement against the catalog.
///
/// `declared` holds the types that the client gave for parameters; the others are inferred. With
/// `None`, as in the simple protocol, there are no parameters. `zone` is for reading literals.
pub fn bind(
    parsed: &Parsed,
    catalog: &Catalog,
    namespace: &Namespace,
    declared: Option<&[Option<Type>]>,
    zone: &Zone,
) -> Result<Bound> {
    let mut binder = Binder {
        parameters: declared.map(<[_]>::to_vec),
        syntax_depth: parsed.depth,
        ..Binder::new(catalog, namespace, zone)
    };
    let (statement, fields) = binder.statement(&parsed.syntax)?;
    let parameters = binder.parameters.iter().flatten().enumerate().map(|(index, ty)| {
        let message = || format!("could not determine data type of parameter ${}", index + 1);
        ty.ok_or_else(|| Error::new(SqlState::INDETERMINATE_DATATYPE, message()))
    });
    let parameters = parameters.collect::<Result<_>>()?;
    Ok(Bound {
        statement,
        locks: binder.locks,
        uses_catalog: binder.uses_catalog.get(),
        uses_sizes: binder.uses_sizes,
        sleeps: binder.sleeps,
        columns: binder.columns,
        parameters,
        fields,
        notices: parsed.notices.clone(),
    })
}

struct Binder<'a> {
    catalog: &'a Catalog,
    namespace: &'a Namespace,
    zone: &'a Zone,
    naming: Naming<'a>,
    /// The views whose queries enclose this point.
    views: Vec<Oid>,
    /// How deep the text of the statement nests, and that of each of those views.
    syntax_depth: usize,
    columns: Columns,
    parameters: Option<Vec<Option<Type>>>,
    /// The queries being bound, outermost first.
    levels: Vec<Level<'a>>,
    /// The `WITH` queries in scope, outermost first.
    ctes: Vec<with::Entry<'a>>,
    /// The references to enclosing queries that no subquery has yet taken as its arguments: the
    /// index of the column's level, and the column.
    captures: Vec<(usize, ColumnId)>,
    /// How many subquery expressions and `WITH` queries enclose this point.
    barriers: usize,
    /// How many levels of the relational tree lie above this point, and the most there have been.
    depth: usize,
    deepest: usize,
    /// Whether the expression at hand has been bound before. See [`MAX_IMPLIED_TERMS`].
    repeating: bool,
    implied_terms_left: usize,
    /// The name of the column of the scalar subquery bound last.
    last_subquery_name: CompactString,
    ascii_collations: collation::AsciiCollations,
    locks: Vec<(Arc<Table>, LockStrength)>,
    uses_catalog: Cell<bool>,
    uses_sizes: bool,
    sleeps: bool,
    /// Whose privileges are needed: the session's role, or in a view its owner. `None` for no one's.
    role: Option<Oid>,
    /// For a write whose role may lack the privilege to read: whether it reads its table's columns.
    reads_target: Option<bool>,
    /// The names and types of the fields in those columns of subqueries that hold rows.
    shapes: foldhash::HashMap<ColumnId, Arc<[(CompactString, Type)]>>,
    /// Only while stored SQL is being written out.
    marks: Option<render::Marks>,
}

/// A bound expression.
#[derive(Clone, Debug)]
struct Typed {
    scalar: Scalar,
    /// `None` for a string literal, NULL or a parameter that is still to get its type.
    ty: Option<Type>,
    /// Where it starts, if it is a literal, a parameter or a name.
    span: Span,
}

impl Typed {
    fn new(scalar: Scalar, ty: Type) -> Self {
        Self { scalar, ty: Some(ty), span: Span::empty() }
    }

    fn call(function: Function, arguments: Vec<Scalar>, ty: Type) -> Self {
        let call = Extension::Call { function, result: ty.unmodified() };
        Self::new(Expr::Extension(call, arguments), ty)
    }

    fn boolean(scalar: Scalar) -> Self {
        Self::new(scalar, Type::Bool)
    }

    fn null() -> Self {
        Self { scalar: Expr::Literal(Value::Null), ty: None, span: Span::empty() }
    }
}

/// A statement, and the columns of its result if it has one.
type Described = (Statement, Option<Vec<Field>>);

impl<'a> Binder<'a> {
    /// One for a statement with no parameters.
    fn new(catalog: &'a Catalog, namespace: &'a Namespace, zone: &'a Zone) -> Self {
        Self {
            catalog,
            namespace,
            zone,
            naming: Naming::Current,
            views: Vec::new(),
            syntax_depth: 0,
            columns: Columns::default(),
            parameters: None,
            levels: Vec::new(),
            ctes: Vec::new(),
            captures: Vec::new(),
            barriers: 0,
            depth: 0,
            deepest: 0,
            repeating: false,
            implied_terms_left: MAX_IMPLIED_TERMS,
            last_subquery_name: CompactString::default(),
            ascii_collations: collation::AsciiCollations::default(),
            locks: Vec::new(),
            uses_catalog: Cell::new(false),
            uses_sizes: false,
            sleeps: false,
            role: Some(namespace.role()),
            reads_target: None,
            shapes: Default::default(),
            marks: None,
        }
    }

    /// Those of the session's role.
    fn rights(&self) -> Rights<'a> {
        self.namespace.rights(self.catalog)
    }

    /// Fails unless the role at hand has one of these privileges on a relation.
    #[inline]
    fn require(&self, relation: Oid, wanted: Privileges) -> Result<()> {
        let Some(role) = self.role.filter(|role| *role != Oid::SUPERUSER) else { return Ok(()) };
        let built_in = || SystemView::with_oid(relation).map(SystemView::object);
        let object = self.catalog.object(relation).or_else(built_in);
        object.map_or(Ok(()), |object| Rights { role, ..self.rights() }.require(object, wanted))
    }

    fn statement(&mut self, syntax: &'a Syntax) -> Result<Described> {
        let statement = match syntax {
            Syntax::Query(query) => {
                let (statement, fields) = self.query_or_write(query)?;
                return Ok((self.as_reconfiguration(statement), fields));
            }
            Syntax::Copy(copy) => return self.copy(copy),
            Syntax::Explain { query, options } => Statement::Explain {
                statement: Box::new(self.query_or_write(query)?.0),
                options: *options,
            },
            Syntax::ChangeTables(change) => ddl::statement(change)?,
            Syntax::CreateTableAs(create) => self.create_table_as(create)?,
            Syntax::Vacuum(vacuum) => self.vacuum(vacuum)?,
            Syntax::Object(syntax) => Statement::Object(ObjectChange(syntax.clone())),
            Syntax::Session(statement) => Statement::Session(statement.clone()),
            Syntax::Declare { query, options } => {
                let block = self.query(query)?;
                let (query, fields) = self.finish(block)?;
                let source = Box::new(Statement::Query(query));
                return Ok((Statement::Declare { source, options: options.clone() }, Some(fields)));
            }
            Syntax::LockTables(names) => {
                names.iter().try_for_each(|name| {
                    self.require(self.relation(name)?.oid, Privileges::SELECT)
                })?;
                Statement::LockTables
            }
            Syntax::Prepare(..) | Syntax::Execute(..) => {
                return Err(Error::internal("PREPARE and EXECUTE are not bound"));
            }
            Syntax::Refused(error) => return Err(error.clone()),
        };
        Ok((statement, None))
    }

    /// Binds what will lie this many levels further down the relational tree.
    fn nested<T>(&mut self, levels: usize, bind: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        self.depth += levels;
        self.deepest = self.deepest.max(self.depth);
        if self.depth > MAX_DEPTH {
            return Err(too_deep());
        }
        let bound = bind(self);
        self.depth -= levels;
        bound
    }

    /// Binds an expression that has been bound already, to be evaluated once more.
    fn again(&mut self, expr: &'a ast::Expr) -> Result<Typed> {
        self.repeating_if(true, |binder| binder.expression(expr))
    }

    fn repeating_if<T>(&mut self, repeating: bool, bind: impl FnOnce(&mut Self) -> T) -> T {
        let was_repeating = self.repeating;
        self.repeating |= repeating;
        let bound = bind(self);
        self.repeating = was_repeating;
        bound
    }
}

/// Gives an error the position of a token, unless it has a position.
fn at(error: Error, span: Span) -> Error {
    match span.start.column {
        column if column > 0 && error.position.is_none() => error.with_position(column as usize),
        _ => error,
    }
}

fn fail<T>(state: SqlState, message: impl Into<String>) -> Result<T> {
    Err(Error::new(state, message))
}

/// Refuses a feature of PostgreSQL's if it is `present`.
fn refuse(present: bool, feature: impl fmt::Display) -> Result<()> {
    if present { Err(Error::unsupported(feature)) } else { Ok(()) }
}

/// The error for what sqlparser has read for the sake of some other dialect.
fn foreign_syntax(place: &str) -> Error {
    Error::new(SqlState::SYNTAX_ERROR, format!("syntax error in {place}"))
}

/// The text of a name for a table, an alias or a column of either.
fn valid_name(name: &ast::Ident) -> Result<&str> {
    if crate::parse::is_valid_name(name) {
        Ok(&name.value)
    } else {
        Err(at(near("syntax error", &name.to_string()), name.span))
    }
}
