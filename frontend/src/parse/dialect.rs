//! sqlparser's PostgreSQL dialect, corrected where it parts from PostgreSQL's grammar.
//!
//! The stock dialect ranks `~` with `=` and unary minus below `^`, lets reserved words be names,
//! and nests a chain of `AND`s as deep as it is long. This one ranks operators by PostgreSQL's
//! table, reads the start of each expression itself (see `prefix`), and balances such chains.

use std::any::TypeId;
use std::cell::{Cell, RefCell};

use crescando_storage::Error;
use sqlparser::ast::{BinaryOperator, Expr};
use sqlparser::dialect::{Dialect, PostgreSqlDialect, Precedence};
use sqlparser::keywords::Keyword;
use sqlparser::parser::{Parser, ParserError};
use sqlparser::tokenizer::Token;

use super::keyword_of;
use super::keywords::{is_reserved, needs_as};
use super::shorthand::starts_hidden_query;

const STOCK: PostgreSqlDialect = PostgreSqlDialect {};

/// Holds the state of parsing one statement.
#[derive(Debug, Default)]
pub struct Grammar {
    /// The index of the furthest token at which an operand or operator was looked for. sqlparser
    /// backtracks, so its last complaint can lie before the real fault.
    pub furthest: Cell<usize>,
    /// Why parsing was given up, if not for a plain syntax error.
    pub failure: RefCell<Option<Error>>,
    /// The index of the token after the `AND` or `OR` that sqlparser is about to take, and which.
    chain: Cell<Option<(usize, Keyword)>>,
}

impl Grammar {
    /// Ends the parse with `error`, by the one kind of error after which sqlparser never retries.
    pub fn fail<T>(&self, error: Error) -> Result<T, ParserError> {
        self.failure.replace(Some(error));
        Err(ParserError::RecursionLimitExceeded)
    }

    fn reach(&self, parser: &Parser) {
        self.furthest.set(self.furthest.get().max(parser.index()));
    }

    /// Takes all the remaining operands of a chain as the right operand of its first link.
    fn rest_of_chain(&self, parser: &mut Parser, connective: Keyword) -> Result<Expr, ParserError> {
        let (op, rank) = match connective {
            Keyword::AND => (BinaryOperator::And, self.prec_value(Precedence::And)),
            _ => (BinaryOperator::Or, self.prec_value(Precedence::Or)),
        };
        let join = |left, right| Box::new(Expr::BinaryOp { left, op: op.clone(), right });
        // Complete trees, largest first, merged as the digits of a binary counter carry.
        let mut trees = Vec::new();
        let mut last = Box::new(parser.parse_subexpr(rank)?);
        let mut operands = 1usize;
        while parser.parse_keyword(connective) {
            let kept = trees.len() - operands.trailing_zeros() as usize;
            let merged = trees.drain(kept..).rfold(last, |right, left| join(left, right));
            trees.push(merged);
            last = Box::new(parser.parse_subexpr(rank)?);
            operands += 1;
        }
        Ok(*trees.into_iter().rfold(last, |right, left| join(left, right)))
    }

    fn rank(parser: &Parser) -> Option<Precedence> {
        let keyword = |ahead| keyword_of(&parser.peek_nth_token_ref(ahead).token);
        Some(match &parser.peek_token_ref().token {
            Token::Word(word) => match word.keyword {
                Keyword::OR => Precedence::Or,
                Keyword::AND => Precedence::And,
                Keyword::IS | Keyword::NOTNULL => Precedence::Is,
                Keyword::BETWEEN | Keyword::IN | Keyword::OVERLAPS => Precedence::Between,
                Keyword::LIKE | Keyword::ILIKE => Precedence::Like,
                Keyword::SIMILAR if keyword(1) == Keyword::TO => Precedence::Like,
                Keyword::NOT => match keyword(1) {
                    Keyword::BETWEEN | Keyword::IN => Precedence::Between,
                    Keyword::LIKE | Keyword::ILIKE | Keyword::SIMILAR => Precedence::Like,
                    _ => return None,
                },
                Keyword::OPERATOR if parser.peek_nth_token_ref(1).token == Token::LParen => {
                    Precedence::PgOther
                }
                Keyword::AT if keyword(1) == Keyword::TIME => Precedence::AtTz,
                _ => return None,
            },
            Token::Eq | Token::Neq | Token::Lt | Token::LtEq | Token::Gt | Token::GtEq => {
                Precedence::Eq
            }
            Token::CustomBinaryOperator(_) => Precedence::PgOther,
            Token::Plus | Token::Minus => Precedence::PlusMinus,
            Token::Mul | Token::Div | Token::Mod => Precedence::MulDivModOp,
            Token::Caret => Precedence::Caret,
            Token::DoubleColon => Precedence::DoubleColon,
            _ => return None,
        })
    }
}

fn at_hidden_query(parser: &Parser) -> bool {
    let tokens = (parser.index()..).map(|index| &parser.token_at(index).token);
    parser.get_current_token().token == Token::LParen
        && starts_hidden_query(tokens.take_while(|token| **token != Token::EOF))
}

impl Dialect for Grammar {
    fn dialect(&self) -> TypeId {
        STOCK.dialect()
    }

    fn is_identifier_start(&self, character: char) -> bool {
        STOCK.is_identifier_start(character)
    }

    fn is_identifier_part(&self, character: char) -> bool {
        STOCK.is_identifier_part(character)
    }

    fn prec_value(&self, precedence: Precedence) -> u8 {
        STOCK.prec_value(precedence)
    }

    fn get_next_precedence(&self, parser: &Parser) -> Option<Result<u8, ParserError>> {
        self.reach(parser);
        if parser.peek_keyword(Keyword::COLLATE) {
            return Some(self.fail(Error::unsupported("COLLATE")));
        }
        Some(Ok(Self::rank(parser).map_or(self.prec_unknown(), |rank| self.prec_value(rank))))
    }

    fn parse_infix(
        &self,
        parser: &mut Parser,
        _: &Expr,
        _: u8,
    ) -> Option<Result<Expr, ParserError>> {
        let keyword = |ahead| keyword_of(&parser.peek_nth_token_ref(ahead).token);
        match (keyword(0), keyword(1)) {
            (connective @ (Keyword::AND | Keyword::OR), _) => {
                self.chain.set(Some((parser.index() + 1, connective)))
            }
            (
                Keyword::NoKeyword | Keyword::LIKE | Keyword::ILIKE,
                Keyword::ANY | Keyword::ALL | Keyword::SOME,
            ) if !matches!(Self::rank(parser), Some(Precedence::Eq)) => {
                return Some(self.fail(Error::unsupported(
                    "ANY or ALL with an operator other than a comparison",
                )));
            }
            _ => {}
        }
        None
    }

    fn parse_prefix(&self, parser: &mut Parser) -> Option<Result<Expr, ParserError>> {
        self.reach(parser);
        match self.chain.take() {
            Some((index, connective)) if index == parser.index() => {
                Some(self.rest_of_chain(parser, connective))
            }
            _ if at_hidden_query(parser) => Some(parser.parse_query().map(Expr::Subquery)),
            _ if parser.peek_token_ref().token == Token::LParen => None,
            _ => Some(self.prefix(parser)),
        }
    }

    fn is_column_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !needs_as(*keyword)
    }

    fn is_table_alias(&self, keyword: &Keyword, _: &mut Parser) -> bool {
        !is_reserved(*keyword) && !matches!(keyword, Keyword::SET | Keyword::VALUES)
    }

    fn is_table_factor_alias(
        &self,
        explicit: bool,
        keyword: &Keyword,
        parser: &mut Parser,
    ) -> bool {
        if explicit { !is_reserved(*keyword) } else { self.is_table_alias(keyword, parser) }
    }

    fn supports_filter_during_aggregation(&self) -> bool {
        true
    }

    fn supports_group_by_expr(&self) -> bool {
        true
    }

    fn supports_empty_projections(&self) -> bool {
        true
    }

    fn supports_order_by_using_operator(&self) -> bool {
        true
    }

    fn supports_left_associative_joins_without_parens(&self) -> bool {
        false
    }

    fn supports_notnull_operator(&self) -> bool {
        true
    }

    fn supports_interval_options(&self) -> bool {
        true
    }

    fn supports_insert_table_alias(&self) -> bool {
        true
    }

    fn supports_named_fn_args_with_rarrow_operator(&self) -> bool {
        false
    }
}
