//! New columns, with their defaults and sequences.

use std::sync::Arc;

use crescando_storage::{ColumnId, Error, Result, SqlState, Type};
use crescando_table::{Column, ColumnDefault, Contents, Definition, Oid, Owner, Sequence, Table};
use sqlparser::ast::DataType;

use super::draft::Draft;
use super::generated;
use crate::bind::table::{SYSTEM_COLUMNS, repeated_column};
use crate::bind::{at, fail, types};
use crate::limits::MAX_TABLE_COLUMNS;
use crate::parse::ddl::{ColumnDefinition, Constraint, Element, Identity, Property};
use crate::{SequenceOptions, serial_default};

/// The integer type for which `serial` or one of its kin stands.
fn serial(data_type: &DataType) -> Option<Type> {
    let DataType::Custom(name, modifiers) = data_type else { return None };
    let ([name], []) = (&name.0[..], &modifiers[..]) else { return None };
    match name.as_ident()?.value.as_str() {
        "smallserial" | "serial2" => Some(Type::Int2),
        "serial" | "serial4" => Some(Type::Int4),
        "bigserial" | "serial8" => Some(Type::Int8),
        _ => None,
    }
}

pub fn has_sequence(column: &ColumnDefinition) -> bool {
    serial(&column.data_type).is_some()
        || column.properties.iter().any(|property| matches!(property, Property::Identity(_)))
}

pub fn check_name(name: &str) -> Result<()> {
    if SYSTEM_COLUMNS.contains(&name) {
        let message = format!("column name \"{name}\" conflicts with a system column name");
        return fail(SqlState::DUPLICATE_COLUMN, message);
    }
    Ok(())
}

pub fn check_type(Column { name, ty, .. }: &Column) -> Result<()> {
    match ty {
        Type::Char(None) => Err(Error::unsupported("a bpchar column without a length")),
        _ if ty.element().unwrap_or(*ty) == Type::Record => fail(
            SqlState::INVALID_TABLE_DEFINITION,
            format!("column \"{name}\" has pseudo-type {ty}"),
        ),
        _ => Ok(()),
    }
}

pub fn check_identity_type(ty: Type) -> Result<()> {
    if ty.is_integer() {
        return Ok(());
    }
    let message = "identity column type must be smallint, integer, or bigint";
    fail(SqlState::INVALID_PARAMETER_VALUE, message)
}

/// The column decides its sequence's type and owner.
pub fn check_identity_options(options: &SequenceOptions) -> Result<()> {
    if options.ty.is_some() || options.owned_by.is_some() {
        return fail(SqlState::SYNTAX_ERROR, "conflicting or redundant options");
    }
    Ok(())
}

/// Adds a last column, if a table can have it.
pub fn push(table: &mut Table, column: Column) -> Result<()> {
    if table.columns.len() == MAX_TABLE_COLUMNS {
        let message = format!("tables can have at most {MAX_TABLE_COLUMNS} columns");
        return fail(SqlState::TOO_MANY_COLUMNS, message);
    }
    if table.columns.iter().any(|other| other.name == column.name) {
        return Err(repeated_column(&column.name));
    }
    check_type(&column)?;
    check_name(&column.name)?;
    table.push_column(column);
    Ok(())
}

impl Draft<'_, '_> {
    /// The elements of a `CREATE TABLE`. Constraints may name the columns that follow them.
    pub fn add_elements(&mut self, elements: &[Element]) -> Result<()> {
        let mut constraints: Vec<&Constraint> = Vec::new();
        let mut copied_keys = Vec::new();
        for element in elements {
            match element {
                Element::Column(column) => {
                    self.add_column(column)?;
                    constraints.extend(&column.constraints);
                }
                Element::Constraint(constraint) => constraints.push(constraint),
                Element::Like(like) => copied_keys.extend(self.copy_columns(like)?),
            }
        }
        self.add_constraints(constraints)?;
        copied_keys.iter().try_for_each(|key| self.add_index(key))
    }

    /// Adds a column without its keys and checks.
    pub fn add_column(&mut self, definition: &ColumnDefinition) -> Result<()> {
        let ColumnDefinition { name, data_type, properties, constraints: _ } = definition;
        let serial = serial(data_type);
        let ty = serial.map_or_else(|| types::resolve(data_type), Ok)?;
        let conflict = |what: &str| {
            let table = &self.table.name;
            let message = format!("{what} for column \"{}\" of table \"{table}\"", name.value);
            Err(at(Error::new(SqlState::SYNTAX_ERROR, message), name.span))
        };
        let (mut not_null, mut default, mut identity) = (serial.map(|_| true), None, None);
        for property in properties {
            let implied = match property {
                Property::NotNull(not_null) => *not_null,
                Property::Default(_) if default.is_some() || serial.is_some() => {
                    return conflict("multiple default values specified");
                }
                Property::Default(expression) => {
                    default = Some(&**expression);
                    continue;
                }
                Property::Identity(_) if identity.is_some() => {
                    return conflict("multiple identity specifications");
                }
                Property::Identity(given) => {
                    identity = Some(given);
                    true
                }
            };
            if not_null.replace(implied) == Some(!implied) {
                return conflict("conflicting NULL/NOT NULL declarations");
            }
        }
        if identity.is_some() && (default.is_some() || serial.is_some()) {
            return conflict("both default and identity specified");
        }

        let index = self.table.columns.len();
        let column = Column { not_null: not_null == Some(true), ..Column::new(&name.value, ty) };
        push(&mut self.table, column)?;
        self.table.columns[index].default = if let Some(identity) = identity {
            Some(self.identity(index, identity)?)
        } else if serial.is_some() {
            let (sequence, name) = self.add_sequence(index, &SequenceOptions::default())?;
            Some(ColumnDefault::Expression(serial_default(sequence, &name)))
        } else {
            let define = |default| self.binder.define_default(default, &self.table.columns[index]);
            default.map(define).transpose()?.map(ColumnDefault::Expression)
        };
        Ok(())
    }

    /// Makes the sequence of an identity column.
    pub fn identity(&mut self, column: ColumnId, identity: &Identity) -> Result<ColumnDefault> {
        check_identity_type(self.table.columns[column].ty)?;
        check_identity_options(&identity.options)?;
        let (sequence, _) = self.add_sequence(column, &identity.options)?;
        Ok(ColumnDefault::Identity { sequence, always: identity.always })
    }

    /// Gives a column a sequence like `model`, which begins at its start.
    pub fn copy_sequence(&mut self, column: ColumnId, model: Oid) -> Result<Oid> {
        let model = self.binder.catalog.object(model).and_then(|object| object.sequence());
        let model = model.ok_or_else(|| Error::internal("an identity column has no sequence"))?;
        let Column { number, name, .. } = &self.table.columns[column];
        let owner = Some(Owner { table: self.table.oid, column: *number });
        let sequence = Arc::new(Sequence { owner, ..Sequence::clone(model) });
        let name =
            generated::choose(&self.table.name, &[name], "seq", |name| self.is_relation(name));
        let (oid, contents) = (self.claim(&name)?, Contents::Restart(sequence.start));
        self.put(oid, name, Definition::Sequence(sequence), contents);
        Ok(oid)
    }

    fn add_sequence(
        &mut self,
        column: ColumnId,
        options: &SequenceOptions,
    ) -> Result<(Oid, String)> {
        let Column { number, name: column, ty, .. } = &self.table.columns[column];
        let owner = Some(Owner { table: self.table.oid, column: *number });
        let sequence = Sequence { owner, ..options.create(*ty)? };
        let name = match &options.name {
            None => {
                generated::choose(&self.table.name, &[column], "seq", |name| self.is_relation(name))
            }
            Some(name) => {
                let given = self.binder.new_relation(name, false)?;
                if name.0.len() > 1 && given.schema != Some(self.schema) {
                    let message = "sequence must be in same schema as table it is linked to";
                    return fail(SqlState::OBJECT_NOT_IN_PREREQUISITE_STATE, message);
                }
                given.name
            }
        };
        let (oid, contents) = (
            self.claim(&name)?,
            Contents::Restart(options.restart.flatten().unwrap_or(sequence.start)),
        );
        self.put(oid, name.clone(), Definition::Sequence(Arc::new(sequence)), contents);
        Ok((oid, name))
    }
}
