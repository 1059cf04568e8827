//! Stored SQL as text that means the same if it is run now, in this session.
//!
//! The text is the one that was written. It is bound again, and the binder marks each place whose
//! meaning rested on the moment: a name that has changed or is not on the search path, and a literal
//! that was read under a time zone or a style.

use std::collections::BTreeMap;

use crescando_storage::{ColumnId, Expr, Result, Type, Value, Zone};
use crescando_table::{Column, ColumnDefault, Object, Oid, SeenColumn, Source, Table, View};
use sqlparser::ast::{self, Ident};
use sqlparser::tokenizer::Span;

use super::Binder;
use super::stored::Naming;
use crate::namespace::qualified_name;
use crate::system::{Directory, format_type};
use crate::{Scalar, parse, quote_name};

#[derive(Default)]
pub struct Marks {
    /// By the position of their first character: the position after their last, and the new text.
    replacements: BTreeMap<u64, (u64, String)>,
    /// In a check, the present name of each column.
    columns: Vec<String>,
}

pub fn view(directory: &Directory, view: &View) -> Result<String> {
    let (text, names) = rendered(directory, &view.query, parse::stored_query, |binder, query| {
        let block = binder.query(query)?;
        Ok(binder.finish(block)?.1)
    })?;
    if names.iter().map(|field| field.name.as_str()).eq(view.columns.iter().map(|it| &it.name)) {
        return Ok(text);
    }
    let names: Vec<_> = view.columns.iter().map(|column| quote_name(&column.name)).collect();
    Ok(format!("SELECT * FROM ({text}) AS query ({})", names.join(", ")))
}

pub fn check(directory: &Directory, table: &Table, place: usize) -> Result<String> {
    let source = &table.checks[place].condition;
    let rendering = rendered(directory, source, parse::stored_expression, |binder, expr| {
        let names = table.columns.iter().map(|column| quote_name(&column.name).into());
        binder.marks.get_or_insert_default().columns = names.collect();
        let row: Vec<_> = table.columns.iter().map(|it| binder.columns.add(it.ty)).collect();
        binder.recorded_check(expr, table, &row)?;
        let (mut pairs, mut expr) = (0, expr);
        while let ast::Expr::Nested(inner) = expr {
            (pairs, expr) = (pairs + 1, inner);
        }
        Ok(pairs)
    });
    // Each dump adds a pair of parentheses, which must not pile up.
    let (text, pairs) = rendering?;
    let bare = (0..pairs).fold(text.as_str(), |text, _| {
        text.strip_prefix('(').and_then(|it| it.strip_suffix(')')).unwrap_or(text)
    });
    Ok(bare.to_owned())
}

pub fn default(directory: &Directory, column: &Column) -> Result<Option<String>> {
    let Some(ColumnDefault::Expression(source)) = &column.default else { return Ok(None) };
    let (text, is_string) =
        rendered(directory, source, parse::stored_expression, |binder, expr| {
            binder.default_expression(expr, column)?;
            let is_string = |value: &ast::Value| matches!(value, ast::Value::SingleQuotedString(_));
            Ok(matches!(expr, ast::Expr::Value(constant) if is_string(&constant.value)))
        })?;
    // Tools know a constant by the cast that PostgreSQL shows after it.
    let cast = || format!("{text}::{}", format_type(column.ty.oid(), Some(-1)));
    Ok(Some(if is_string { cast() } else { text }))
}

fn rendered<S, T>(
    Directory { catalog, namespace, .. }: &Directory,
    source: &Source,
    parse: fn(&str) -> Result<(S, usize)>,
    bind: impl for<'s> FnOnce(&mut Binder<'s>, &'s S) -> Result<T>,
) -> Result<(String, T)> {
    let mut zone = Zone::UTC;
    zone.names = Some(std::sync::Arc::new(Directory::new(catalog.clone(), namespace.clone())));
    let mut binder = Binder { role: None, ..Binder::new(catalog, namespace, &zone) };
    let (marks, bound) = binder.replay(source, parse, |binder, syntax, _| {
        binder.marks = Some(Marks::default());
        bind(binder, syntax).map(|bound| (binder.marks.take().unwrap_or_default(), bound))
    })?;
    let (mut text, mut skipped_until) = (String::new(), 0);
    for (position, character) in (1..).zip(source.text.chars()) {
        if let Some((end, replacement)) = marks.replacements.get(&position) {
            text.push_str(replacement);
            skipped_until = *end;
        }
        text.extend((position >= skipped_until).then_some(character));
    }
    Ok((text, bound))
}

fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

fn span_of(parts: &[&Ident]) -> Span {
    Span::union_iter(parts.iter().map(|part| part.span))
}

/// Whether a relation's columns have changed in a way that this SQL could notice.
fn is_outdated(seen: &[SeenColumn], columns: &[Column], text: &str) -> bool {
    let is_same =
        |(old, new): (&SeenColumn, &Column)| old.number == new.number && old.name == new.name;
    if seen.len() > columns.len() || !seen.iter().zip(columns).all(is_same) {
        return true;
    }
    let (added, text) = (&columns[seen.len()..], text.to_lowercase());
    let takes_all = text.replace("(*)", "").contains('*') || text.contains("natural");
    let is_read_whole = seen.iter().all(|column| column.is_used);
    added
        .iter()
        .any(|column| takes_all || is_read_whole || text.contains(&column.name.to_lowercase()))
}

impl Binder<'_> {
    fn mark(&mut self, span: Span, text: impl FnOnce(&Self) -> Option<String>) {
        if self.marks.is_some()
            && span.start.column > 0
            && let Some(text) = text(self)
        {
            let marks = self.marks.get_or_insert_default();
            marks.replacements.insert(span.start.column, (span.end.column, text));
        }
    }

    pub(super) fn mark_literal(&mut self, span: Span, literal: &Scalar) {
        self.mark(span, |binder| {
            let Expr::Literal(value) = literal else { return None };
            let ty = value.ty().map(|ty| ty.element().unwrap_or(ty))?;
            let mut zone = Zone::UTC;
            zone.names = binder.zone.names.clone();
            Type::Text.cast_needs_session(ty).then(|| quoted(&value.to_text(&zone)))
        });
    }

    /// A string that names a relation, as in `nextval`.
    pub(super) fn mark_name(&mut self, span: Span, relation: Oid) {
        let value = Value::Reg(crescando_storage::Registry::Class, relation.0);
        self.mark_literal(span, &Expr::Literal(value));
    }

    pub(super) fn mark_column(&mut self, parts: &[Ident], column: ColumnId) {
        let span = parts[0].span.union(&parts[parts.len() - 1].span);
        self.mark(span, |binder| binder.marks.as_ref()?.columns.get(column).cloned());
    }

    /// A relation whose columns have changed becomes a subquery that has the old ones.
    pub(super) fn mark_relation(&mut self, parts: &[&Ident], object: &Object, has_alias: bool) {
        self.mark(span_of(parts), |binder| {
            let Naming::Recorded(source) = binder.naming else { return None };
            let (seen, written) = (&source.relation(object.oid)?.columns, &parts.last()?.value);
            let mut text = match parts {
                [_] => binder.namespace.display(binder.catalog, object),
                _ => qualified_name(binder.catalog, object),
            };
            let is_wrapped = is_outdated(seen, object.columns(), &source.text);
            if is_wrapped {
                let item = |old: &SeenColumn| {
                    let new = object.columns().iter().find(|new| new.number == old.number);
                    let value = new.filter(|_| old.is_used).map(|new| quote_name(&new.name));
                    format!("{} AS {}", value.unwrap_or("NULL".into()), quote_name(&old.name))
                };
                let list: Vec<_> = seen.iter().map(item).collect();
                text = format!("(SELECT {} FROM {text})", list.join(", "));
            }
            let needs_alias = !has_alias && (is_wrapped || *written != object.name);
            Some(if needs_alias { format!("{text} AS {}", quote_name(written)) } else { text })
        });
    }
}
