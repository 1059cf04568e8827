//! Sequences: the calls that name one, and the statements that define one.

use std::sync::{Arc, LazyLock};

use crescando_storage::{ColumnId, Error, Expr, Result, SqlState, Type, Value};
use crescando_table::{Column, Contents, Definition, Edit, Object, Oid, Owner, Sequence};
use sqlparser::ast::{self, CastKind, DataType, ObjectName};

use super::expression::unparenthesized;
use super::names::{parts, with_parts};
use super::{Binder, Typed, at, fail};
use crate::dependency::identity_of;
use crate::functions::{self, Function, SetFunction};
use crate::namespace::{dotted_name, no_relation, no_schema};
use crate::{Relation, SequenceOptions, SetCall};

pub static STATE_COLUMNS: LazyLock<[Column; 3]> = LazyLock::new(|| {
    let columns =
        [(1, "last_value", Type::Int8), (2, "log_cnt", Type::Int8), (3, "is_called", Type::Bool)];
    columns.map(|(number, name, ty)| Column { number, ..Column::new(name, ty) })
});

/// `nextval` of a sequence.
pub fn next_value(sequence: Oid) -> Typed {
    call_by_oid(Function::NEXT_VALUE, sequence, Vec::new())
}

fn call_by_oid(function: Function, sequence: Oid, mut arguments: Vec<crate::Scalar>) -> Typed {
    arguments.insert(0, Expr::Literal(Value::Int8(sequence.0.into())));
    Typed::call(function, arguments, Type::Int8)
}

fn without_regclass(expr: &ast::Expr) -> &ast::Expr {
    let is_regclass = |name: &ObjectName| match parts(name).as_deref() {
        Ok([name]) => name.value == "regclass",
        Ok([schema, name]) => schema.value == "pg_catalog" && name.value == "regclass",
        _ => false,
    };
    match unparenthesized(expr) {
        ast::Expr::Cast {
            kind: CastKind::Cast | CastKind::DoubleColon,
            expr,
            data_type: DataType::Custom(name, modifiers),
            format: None,
        } if modifiers.is_empty() && is_regclass(name) => expr,
        expr => expr,
    }
}

impl<'a> Binder<'a> {
    /// A call of `nextval`, `currval` or `setval`. `None` for any other function.
    pub(super) fn sequence_call(
        &mut self,
        name: &str,
        arguments: &[&'a ast::Expr],
    ) -> Result<Option<Typed>> {
        let (function, [first, rest @ ..]) = (
            match name {
                "nextval" => Function::NEXT_VALUE,
                "currval" => Function::CURRENT_VALUE,
                "setval" => Function::SET_VALUE,
                _ => return Ok(None),
            },
            arguments,
        ) else {
            return Ok(None);
        };
        let mut arguments =
            self.expressions([without_regclass(first)].into_iter().chain(rest.iter().copied()))?;
        let Typed { scalar: Expr::Literal(Value::Text(text)), ty: None, span } = &arguments[0]
        else {
            return self.scalar_function(name, arguments).map(Some);
        };
        let types = functions::resolve(name, &super::call::types_of(&arguments))?.arguments;
        let (sequence, span) =
            (self.relation_named(text).map_err(|error| at(error, *span))?, *span);
        self.mark_name(span, sequence);
        let mut rest = self.implicit_all(arguments.split_off(1), &types[1..])?;
        if rest.len() == 1 {
            rest.push(Expr::Literal(Value::Bool(true)));
        }
        Ok(Some(call_by_oid(function, sequence, rest)))
    }

    /// The one row that a sequence has as a table, and its columns.
    pub(super) fn sequence_state(&mut self, sequence: Oid) -> (Relation, Vec<ColumnId>) {
        let columns: Vec<_> =
            STATE_COLUMNS.iter().map(|column| self.columns.add(column.ty)).collect();
        let arguments = vec![Expr::Literal(Value::Int8(sequence.0.into()))];
        let call = SetCall {
            function: Some(SetFunction::SEQUENCE_STATE),
            arguments,
            columns: columns.clone(),
        };
        (Relation::Functions { calls: [call].into(), ordinality: None }, columns)
    }

    /// The relation that a string names. As in PostgreSQL, only a call checks that it is a sequence.
    pub(super) fn relation_named(&mut self, text: &str) -> Result<Oid> {
        let parts = dotted_name(text)?;
        let parts: Vec<_> = parts.iter().map(String::as_str).collect();
        if let Some(Some(oid)) = self.recorded(&parts) {
            return Ok(oid);
        }
        match (self.mentioned(&parts)?, &parts[..]) {
            (Some(object), _) => Ok(object.oid),
            (None, [.., schema, _]) if !self.namespace.has_schema(self.catalog, schema) => {
                Err(no_schema(schema))
            }
            (None, _) => Err(no_relation(&parts)),
        }
    }

    /// `fresh` has an oid for the sequence, and one for the temporary schema.
    pub(super) fn create_sequence(
        &self,
        new: crate::NewRelation,
        options: &SequenceOptions,
        fresh: [Oid; 2],
    ) -> Result<Vec<Edit>> {
        let sequence = options.create(Type::Int8)?;
        let first = Contents::Restart(options.restart.flatten().unwrap_or(sequence.start));
        let mut edits = Vec::new();
        let object = Object {
            oid: fresh[0],
            parent: new.parent(self.namespace, fresh[1], &mut edits),
            name: new.name,
            depends_on: Vec::new(),
            definition: Definition::Sequence(Arc::new(sequence.clone())),
        };
        edits.push(self.put_sequence(&object, sequence, first, options)?);
        Ok(edits)
    }

    pub(super) fn put_sequence(
        &self,
        object: &Object,
        mut sequence: Sequence,
        contents: Contents,
        options: &SequenceOptions,
    ) -> Result<Edit> {
        if options.name.is_some() {
            return fail(SqlState::SYNTAX_ERROR, "invalid sequence option SEQUENCE NAME");
        }
        if let Some(column) = &options.owned_by {
            sequence.owner = self.owner(column, object.parent).map_err(Error::without_position)?;
            if let Some(table) = identity_of(self.catalog, object.oid)
                .and_then(|owner| self.catalog.object(owner.table))
            {
                let (sequence, table) = (&object.name, &table.name);
                let message = "cannot change ownership of identity sequence";
                return Err(Error::new(SqlState::FEATURE_NOT_SUPPORTED, message).with_detail(
                    format!("Sequence \"{sequence}\" is linked to table \"{table}\"."),
                ));
            }
        }
        let object = Object {
            depends_on: sequence.owner.iter().map(|owner| owner.table).collect(),
            definition: Definition::Sequence(Arc::new(sequence)),
            ..object.clone()
        };
        Ok(Edit::Put(Arc::new(object), contents))
    }

    /// The column that `OWNED BY` names, for a sequence in this schema.
    fn owner(&self, name: &ObjectName, schema: Oid) -> Result<Option<Owner>> {
        with_parts(name, |parts| {
            let (column, relation) = match parts {
                ["none"] => return Ok(None),
                [relation @ .., column] if !relation.is_empty() => (*column, relation),
                _ => {
                    return Err(Error::new(SqlState::SYNTAX_ERROR, "invalid OWNED BY option")
                        .with_hint("Specify OWNED BY table.column or OWNED BY NONE."));
                }
            };
            let object =
                self.namespace.find(self.catalog, relation)?.map_err(|_| no_relation(relation))?;
            let Some(table) = object.table() else {
                if object.view().is_some() {
                    return Err(Error::unsupported("a sequence that is owned by a view"));
                }
                let message = format!("sequence cannot be owned by relation \"{}\"", object.name);
                return fail(SqlState::WRONG_OBJECT_TYPE, message);
            };
            if object.parent != schema {
                let message = "sequence must be in same schema as table it is linked to";
                return fail(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message);
            }
            let column = table.columns[super::table::column_index(table, column)?].number;
            Ok(Some(Owner { table: object.oid, column }))
        })
    }
}
