//! Walking and rewriting expression trees.

use super::Expr;
use crate::ColumnId;

/// Lists a node's operands, through either kind of reference.
macro_rules! operands {
    ($node:expr $(, $mutable:tt)?) => {
        match $node {
            Expr::Column(_) | Expr::Literal(_) => Vec::new(),
            Expr::Unary(_, operand) | Expr::Cast { operand, .. } => vec![&$($mutable)? **operand],
            Expr::Compare(_, left, right) | Expr::Binary(_, left, right) | Expr::Like { text: left, pattern: right, .. } => {
                vec![&$($mutable)? **left, &$($mutable)? **right]
            }
            Expr::And(list) | Expr::Or(list) | Expr::Coalesce(list) | Expr::Extension(_, list) => list.into_iter().collect(),
            Expr::In(operand, list) => std::iter::once(&$($mutable)? **operand).chain(list).collect(),
            Expr::Case { branches, otherwise } => {
                branches.into_iter().flat_map(|(when, then)| [when, then]).chain([&$($mutable)? **otherwise]).collect()
            }
        }
    };
}

impl<X> Expr<X> {
    /// The direct operands, in the order in which SQL writes them.
    pub fn children(&self) -> impl DoubleEndedIterator<Item = &Self> + ExactSizeIterator {
        operands!(self).into_iter()
    }

    pub fn children_mut(
        &mut self,
    ) -> impl DoubleEndedIterator<Item = &mut Self> + ExactSizeIterator {
        operands!(self, mut).into_iter()
    }

    /// The columns that the expression reads, in ascending order and each once.
    pub fn columns(&self) -> Vec<ColumnId> {
        let mut columns = Vec::new();
        let mut pending = vec![self];
        while let Some(node) = pending.pop() {
            match node {
                Expr::Column(column) => columns.push(*column),
                _ => pending.extend(node.children()),
            }
        }
        columns.sort_unstable();
        columns.dedup();
        columns
    }

    /// Copies the tree, with what `extension` gives in place of each extension node. It is called
    /// from the leaves up, so it gets arguments that are already mapped.
    pub fn try_map<Y, E>(
        &self,
        extension: &mut impl FnMut(&X, Vec<Expr<Y>>) -> Result<Expr<Y>, E>,
    ) -> Result<Expr<Y>, E> {
        let mut map = |operand: &Self| operand.try_map(extension);
        Ok(match self {
            Expr::Column(column) => Expr::Column(*column),
            Expr::Literal(value) => Expr::Literal(value.clone()),
            Expr::Unary(op, operand) => Expr::Unary(*op, map(operand)?.into()),
            Expr::Compare(op, left, right) => {
                Expr::Compare(*op, map(left)?.into(), map(right)?.into())
            }
            Expr::Binary(op, left, right) => {
                Expr::Binary(*op, map(left)?.into(), map(right)?.into())
            }
            Expr::And(list) => Expr::And(list.iter().map(map).collect::<Result<_, E>>()?),
            Expr::Or(list) => Expr::Or(list.iter().map(map).collect::<Result<_, E>>()?),
            Expr::Coalesce(list) => Expr::Coalesce(list.iter().map(map).collect::<Result<_, E>>()?),
            Expr::In(operand, list) => {
                Expr::In(map(operand)?.into(), list.iter().map(map).collect::<Result<_, E>>()?)
            }
            Expr::Like { text, pattern, escape, ignore_case } => Expr::Like {
                text: map(text)?.into(),
                pattern: map(pattern)?.into(),
                escape: *escape,
                ignore_case: *ignore_case,
            },
            Expr::Case { branches, otherwise } => Expr::Case {
                branches: branches
                    .iter()
                    .map(|(when, then)| Ok((map(when)?, map(then)?)))
                    .collect::<Result<_, E>>()?,
                otherwise: map(otherwise)?.into(),
            },
            Expr::Cast { operand, to, explicit } => {
                Expr::Cast { operand: map(operand)?.into(), to: *to, explicit: *explicit }
            }
            Expr::Extension(x, arguments) => {
                let arguments = arguments.iter().map(map).collect::<Result<_, E>>()?;
                extension(x, arguments)?
            }
        })
    }
}
