//! Operators, ranked by the table of precedence in PostgreSQL's manual.
//!
//! sqlparser ranks them otherwise, chains those that cannot be chained, and nests a chain of `AND`s
//! as deep as it is long. So wherever it expects an expression, all of it is read here.
//!
//! Some forms have no node of their own in sqlparser's tree, and use `Expr::Prefixed`: a prefix
//! operator other than a sign, the `SYMMETRIC` before the lower bound of a `BETWEEN`, `VARIADIC`
//! before an argument, and the count of a `FETCH ... WITH TIES`.

use crescando_storage::Error;
use sqlparser::ast::{BinaryOperator, CastKind, Expr, Ident, UnaryOperator};
use sqlparser::keywords::Keyword;
use sqlparser::tokenizer::Token;

use super::call::{call, string};
use super::cursor::{Cursor, Result};
use super::unquoted;

/// How tightly an operator binds.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Rank {
    Lowest,
    Or,
    And,
    Not,
    Is,
    Comparison,
    /// `BETWEEN`, `IN`, `LIKE` and their kin.
    Membership,
    Other,
    Sum,
    Product,
    Power,
    TimeZone,
    Collate,
    Sign,
    Cast,
}

/// Which operators may stand outside parentheses.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operators {
    All,
    /// Symbols and `IS DISTINCT FROM`, for places where a keyword must end the expression.
    Symbols,
}

fn operator_of(token: &Token) -> Option<(BinaryOperator, Rank)> {
    Some(match token {
        Token::Eq => (BinaryOperator::Eq, Rank::Comparison),
        Token::Neq => (BinaryOperator::NotEq, Rank::Comparison),
        Token::Lt => (BinaryOperator::Lt, Rank::Comparison),
        Token::LtEq => (BinaryOperator::LtEq, Rank::Comparison),
        Token::Gt => (BinaryOperator::Gt, Rank::Comparison),
        Token::GtEq => (BinaryOperator::GtEq, Rank::Comparison),
        Token::Plus => (BinaryOperator::Plus, Rank::Sum),
        Token::Minus => (BinaryOperator::Minus, Rank::Sum),
        Token::Mul => (BinaryOperator::Multiply, Rank::Product),
        Token::Div => (BinaryOperator::Divide, Rank::Product),
        Token::Mod => (BinaryOperator::Modulo, Rank::Product),
        Token::Caret => (BinaryOperator::PGExp, Rank::Power),
        Token::CustomBinaryOperator(symbol) => {
            (BinaryOperator::Custom(symbol.clone()), Rank::Other)
        }
        _ => return None,
    })
}

impl Cursor<'_, '_> {
    pub fn expression(&mut self) -> Result<Expr> {
        self.above(Rank::Lowest, Operators::All)
    }

    pub fn boxed(&mut self, floor: Rank, operators: Operators) -> Result<Box<Expr>> {
        self.above(floor, operators).map(Box::new)
    }

    /// An expression whose outermost operators bind tighter than `floor`.
    pub fn above(&mut self, floor: Rank, operators: Operators) -> Result<Expr> {
        self.descend(|cursor| {
            let mut left = cursor.operand(operators)?;
            while let Some(rank) = cursor.rank(operators).filter(|rank| *rank > floor) {
                left = cursor.infix(Box::new(left), rank, operators)?;
            }
            Ok(left)
        })
    }

    /// That of the operator at hand, if there is one.
    fn rank(&self, operators: Operators) -> Option<Rank> {
        use Keyword::*;
        let Token::Word(word) = self.peek(0) else {
            let is_cast = *self.peek(0) == Token::DoubleColon;
            return operator_of(self.peek(0))
                .map(|(_, rank)| rank)
                .or(is_cast.then_some(Rank::Cast));
        };
        Some(match word.keyword {
            OPERATOR if *self.peek(1) == Token::LParen => Rank::Other,
            IS => Rank::Is,
            _ if operators == Operators::Symbols => return None,
            OR => Rank::Or,
            AND => Rank::And,
            NOTNULL => Rank::Is,
            BETWEEN | IN | LIKE | ILIKE => Rank::Membership,
            SIMILAR if self.keyword(1) == TO => Rank::Membership,
            NOT if matches!(self.keyword(1), BETWEEN | IN | LIKE | ILIKE | SIMILAR) => {
                Rank::Membership
            }
            AT if self.keyword(1) == TIME => Rank::TimeZone,
            COLLATE => Rank::Collate,
            _ => return None,
        })
    }

    /// A term with any prefix operators.
    fn operand(&mut self, operators: Operators) -> Result<Expr> {
        let span = self.span();
        let (op, rank) = match self.peek(0) {
            Token::Minus => (UnaryOperator::Minus, Rank::Sign),
            Token::Plus => (UnaryOperator::Plus, Rank::Sign),
            _ if self.keyword(0) == Keyword::NOT && operators == Operators::All => {
                (UnaryOperator::Not, Rank::Not)
            }
            _ if self.rank(Operators::Symbols) == Some(Rank::Other) => {
                let prefix = Ident::with_span(span, self.operator()?.to_string());
                return Ok(Expr::Prefixed { prefix, value: self.boxed(Rank::Other, operators)? });
            }
            _ => return self.term(),
        };
        self.advance();
        Ok(Expr::UnaryOp { op, expr: self.boxed(rank, operators)? })
    }

    /// A symbol, alone or in `OPERATOR(schema.symbol)`.
    fn operator(&mut self) -> Result<BinaryOperator> {
        let is_enclosed = self.take_keyword(Keyword::OPERATOR);
        let mut schema = Vec::new();
        if is_enclosed {
            self.expect(&Token::LParen)?;
            while matches!(self.peek(0), Token::Word(_)) {
                schema.push(self.name()?.value);
                self.expect(&Token::Period)?;
            }
        }
        let Some((op, _)) = operator_of(self.peek(0)) else { return self.unexpected() };
        self.advance();
        if is_enclosed {
            self.expect(&Token::RParen)?;
        }
        Ok(match schema.last() {
            Some(last) if last != "pg_catalog" => BinaryOperator::Custom(format!("{last}.{op}")),
            _ => op,
        })
    }

    fn infix(&mut self, left: Box<Expr>, rank: Rank, operators: Operators) -> Result<Expr> {
        match rank {
            Rank::Or | Rank::And => self.chain(left, rank),
            Rank::Is => self.test(left, operators),
            Rank::Membership => self.membership(left),
            Rank::TimeZone | Rank::Collate | Rank::Cast => self.modified(left, rank),
            _ => {
                let op = self.operator()?;
                if operators == Operators::All && self.at_quantifier() {
                    return self.quantified(left, op);
                }
                Ok(Expr::BinaryOp { left, op, right: self.last_operand(rank, operators)? })
            }
        }
    }

    fn modified(&mut self, expr: Box<Expr>, rank: Rank) -> Result<Expr> {
        self.advance();
        Ok(match rank {
            Rank::TimeZone => {
                self.advance();
                self.expect_keyword(Keyword::ZONE)?;
                Expr::AtTimeZone { timestamp: expr, time_zone: self.boxed(rank, Operators::All)? }
            }
            Rank::Collate => Expr::Collate { expr, collation: self.qualified_name()?.into() },
            _ => {
                let data_type = self.data_type()?;
                Expr::Cast { kind: CastKind::DoubleColon, expr, data_type, format: None }
            }
        })
    }

    /// The right operand of an operator. Some ranks cannot be chained, as in `a < b < c`.
    fn last_operand(&mut self, rank: Rank, operators: Operators) -> Result<Box<Expr>> {
        let operand = self.boxed(rank, operators)?;
        let is_chained = rank <= Rank::Membership && self.rank(operators) == Some(rank);
        if is_chained { self.unexpected() } else { Ok(operand) }
    }

    /// All of a chain of `AND` or of `OR`, as a balanced tree.
    fn chain(&mut self, mut last: Box<Expr>, rank: Rank) -> Result<Expr> {
        let (keyword, op) = match rank {
            Rank::And => (Keyword::AND, BinaryOperator::And),
            _ => (Keyword::OR, BinaryOperator::Or),
        };
        let join = |right, left| Box::new(Expr::BinaryOp { left, op: op.clone(), right });
        // Complete trees, largest first, merged as the digits of a binary counter carry.
        let mut trees = Vec::new();
        let mut operands = 1usize;
        while self.take_keyword(keyword) {
            let kept = trees.len() - operands.trailing_zeros() as usize;
            let merged = trees.drain(kept..).rfold(last, join);
            trees.push(merged);
            last = self.boxed(rank, Operators::All)?;
            operands += 1;
        }
        Ok(*trees.into_iter().rfold(last, join))
    }

    /// `IS` and what follows it, or `NOTNULL`.
    fn test(&mut self, operand: Box<Expr>, operators: Operators) -> Result<Expr> {
        if self.take_keyword(Keyword::NOTNULL) {
            return Ok(Expr::IsNotNull(operand));
        }
        self.advance();
        let negated = self.take_keyword(Keyword::NOT);
        let [plain, opposite]: [fn(Box<Expr>) -> Expr; 2] = match unquoted(self.peek(0)) {
            "distinct" => {
                self.advance();
                self.expect_keyword(Keyword::FROM)?;
                let test = if negated { Expr::IsNotDistinctFrom } else { Expr::IsDistinctFrom };
                return Ok(test(operand, self.last_operand(Rank::Is, operators)?));
            }
            "document" => return self.fail(Error::unsupported("IS DOCUMENT")),
            _ if operators == Operators::Symbols => return self.unexpected(),
            "null" => [Expr::IsNull, Expr::IsNotNull],
            "true" => [Expr::IsTrue, Expr::IsNotTrue],
            "false" => [Expr::IsFalse, Expr::IsNotFalse],
            "unknown" => [Expr::IsUnknown, Expr::IsNotUnknown],
            _ => return self.normalization_test(*operand, negated),
        };
        self.advance();
        Ok(if negated { opposite(operand) } else { plain(operand) })
    }

    fn normalization_test(&mut self, operand: Expr, negated: bool) -> Result<Expr> {
        let name = Ident::with_span(self.span(), "is_normalized");
        let arguments = [operand].into_iter().chain(self.normal_form()).collect();
        self.expect_word("normalized")?;
        let test = call(name, arguments);
        Ok(if negated { Expr::UnaryOp { op: UnaryOperator::Not, expr: test.into() } } else { test })
    }

    pub fn normal_form(&mut self) -> Option<Expr> {
        let word = unquoted(self.peek(0));
        let form = matches!(word, "nfc" | "nfd" | "nfkc" | "nfkd")
            .then(|| string(word.to_uppercase(), self.span()))?;
        self.advance();
        Some(form)
    }

    fn membership(&mut self, expr: Box<Expr>) -> Result<Expr> {
        let negated = self.take_keyword(Keyword::NOT);
        let keyword = self.keyword(0);
        self.advance();
        match keyword {
            Keyword::IN => self.in_list(expr, negated),
            Keyword::BETWEEN => self.between(expr, negated),
            _ => self.pattern_match(expr, keyword, negated),
        }
    }

    fn between(&mut self, expr: Box<Expr>, negated: bool) -> Result<Expr> {
        let is_symmetric =
            !self.take_keyword(Keyword::ASYMMETRIC) && self.take_keyword(Keyword::SYMMETRIC);
        let mut low = self.boxed(Rank::Lowest, Operators::Symbols)?;
        if is_symmetric {
            low = Box::new(Expr::Prefixed { prefix: Ident::new("symmetric"), value: low });
        }
        self.expect_keyword(Keyword::AND)?;
        let high = self.last_operand(Rank::Membership, Operators::All)?;
        Ok(Expr::Between { expr, negated, low, high })
    }

    fn in_list(&mut self, expr: Box<Expr>, negated: bool) -> Result<Expr> {
        let mut list = self.query_or_list()?;
        while let [Expr::Nested(_) | Expr::Subquery(_)] = list[..] {
            match list.remove(0) {
                Expr::Subquery(subquery) => {
                    return Ok(Expr::InSubquery { expr, subquery, negated });
                }
                Expr::Nested(inner) => list.push(*inner),
                _ => {}
            }
        }
        Ok(Expr::InList { expr, list, negated })
    }

    fn pattern_match(&mut self, expr: Box<Expr>, keyword: Keyword, negated: bool) -> Result<Expr> {
        if keyword == Keyword::SIMILAR {
            self.expect_keyword(Keyword::TO)?;
        } else if self.at_quantifier() {
            let not = if negated { "!" } else { "" };
            let symbol = if keyword == Keyword::LIKE { "~~" } else { "~~*" };
            return self.quantified(expr, BinaryOperator::Custom(format!("{not}{symbol}")));
        }
        let pattern = self.last_operand(Rank::Membership, Operators::All)?;
        let escape_char = match self.take_keyword(Keyword::ESCAPE) {
            true => Some(self.last_operand(Rank::Membership, Operators::All)?),
            false => None,
        };
        Ok(match keyword {
            Keyword::LIKE => Expr::Like { negated, any: false, expr, pattern, escape_char },
            Keyword::ILIKE => Expr::ILike { negated, any: false, expr, pattern, escape_char },
            _ => Expr::SimilarTo { negated, expr, pattern, escape_char },
        })
    }

    fn at_quantifier(&self) -> bool {
        matches!(self.keyword(0), Keyword::ANY | Keyword::SOME | Keyword::ALL)
    }

    fn quantified(&mut self, left: Box<Expr>, compare_op: BinaryOperator) -> Result<Expr> {
        let is_all = self.keyword(0) == Keyword::ALL;
        self.advance();
        let right = Box::new(match self.at_query() {
            true => Expr::Subquery(self.subquery()?),
            false => self.enclosed(Self::expression)?,
        });
        Ok(match is_all {
            true => Expr::AllOp { left, compare_op, right },
            false => Expr::AnyOp { left, compare_op, right, is_some: false },
        })
    }
}
