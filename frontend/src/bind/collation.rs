//! `COLLATE`. Every collation here sorts by code point, so the clause changes no order.
//!
//! `"C"` and `"POSIX"` also make letters of nothing but ASCII. Values do not carry a collation, so
//! whatever asks about letters is refused where its operand may have one of those.

use crescando_storage::{Error, Result, SqlState, Type};
use sqlparser::ast::{self, ObjectName};

use super::coerce::type_name;
use super::names::parts;
use super::{Binder, Typed, at, fail, refuse};
use crate::{Scalar, contains};

/// Where a statement has named a collation of ASCII letters.
#[derive(Default)]
pub struct AsciiCollations {
    /// The expressions that have one.
    operands: foldhash::HashSet<Scalar>,
    /// How many queries enclose the innermost one that has such an expression. From there it may
    /// reach the others as a column.
    deepest: Option<usize>,
    /// How often one has been named.
    mentions: usize,
}

impl AsciiCollations {
    pub fn is_empty(&self) -> bool {
        self.deepest.is_none()
    }

    /// Takes in those of stored SQL, whose columns may be read anywhere.
    pub fn absorb(&mut self, stored: &Self) {
        if !stored.is_empty() {
            self.deepest = Some(usize::MAX);
        }
    }
}

/// Whether a function or an operator asks which characters are letters, or of which case.
fn reads_letters(name: &str) -> bool {
    matches!(name, "upper" | "lower" | "initcap" | "substring" | "~" | "!~" | "~*" | "!~*")
        || name.ends_with("~~*")
        || name.starts_with("regexp_")
}

impl<'a> Binder<'a> {
    pub(super) fn collated(&mut self, operand: &'a ast::Expr, name: &ObjectName) -> Result<Typed> {
        let operand = self.expression(operand)?;
        let is_string = |ty: Type| ty.element().unwrap_or(ty).is_string();
        if !operand.ty.is_none_or(is_string) {
            let message = format!("collations are not supported by type {}", type_name(operand.ty));
            return fail(SqlState::DATATYPE_MISMATCH, message);
        }
        let parts = parts(name)?;
        let words: Vec<_> = parts.iter().map(|part| part.value.as_str()).collect();
        match words.strip_prefix(&["pg_catalog"]).unwrap_or(&words) {
            ["default" | "C.utf8" | "C.UTF-8"] => {}
            ["C" | "POSIX" | "ucs_basic"] => {
                let known = &mut self.ascii_collations;
                known.mentions += 1;
                known.operands.insert(operand.scalar.clone());
                known.deepest = known.deepest.max(Some(self.levels.len()));
            }
            _ => {
                let name = words.join(".");
                let message = format!("collation \"{name}\" for encoding \"UTF8\" does not exist");
                let error = Error::new(SqlState::UNDEFINED_OBJECT, message)
                    .with_hint("The collations are \"default\", \"C\", \"POSIX\" and \"C.utf8\".");
                return Err(at(error, parts[0].span));
            }
        }
        Ok(operand)
    }

    /// Binds a call. That of an aggregate, a window or a set becomes a column, which hides its arguments.
    pub(super) fn collated_call(&mut self, function: &'a ast::Function) -> Result<Typed> {
        let before = self.ascii_collations.mentions;
        let result = self.call(function)?;
        if self.ascii_collations.mentions > before && matches!(result.scalar, Scalar::Column(_)) {
            self.ascii_collations.operands.insert(result.scalar.clone());
        }
        Ok(result)
    }

    pub(super) fn check_collation<'t>(
        &self,
        name: &str,
        mut operands: impl Iterator<Item = &'t Typed>,
    ) -> Result<()> {
        let AsciiCollations { operands: collated, deepest: Some(deepest), .. } =
            &self.ascii_collations
        else {
            return Ok(());
        };
        let is_collated =
            |operand: &Typed| contains(&operand.scalar, &|part| collated.contains(part));
        let is_ours = *deepest == self.levels.len() && self.ctes.is_empty();
        refuse(
            reads_letters(name) && (!is_ours || operands.any(is_collated)),
            format_args!("{name} under COLLATE \"C\""),
        )
    }
}
