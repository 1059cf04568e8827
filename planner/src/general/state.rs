//! The running state of any aggregate, in a group or in a window.

use crescando_frontend::AggregateKind;
use crescando_frontend::functions::AggregateState;
use crescando_storage::{Accumulator, AggregateFunction, Error, Result, Type, Value, Zone};

#[derive(Clone, Debug)]
pub enum State {
    Basic(Accumulator),
    Extended(AggregateState),
    First(Option<Value>),
}

impl State {
    /// `input` is the type of the first argument, which `count(*)` lacks.
    pub fn new(function: AggregateKind, input: Option<Type>, zone: &Zone) -> Self {
        match function {
            AggregateKind::Basic(function) => {
                Self::Basic(Accumulator::new(function, input.unwrap_or(Type::Bool)))
            }
            AggregateKind::Extended(function) => {
                Self::Extended(AggregateState::in_zone(function, zone))
            }
        }
    }

    pub fn add(&mut self, arguments: &[Value]) -> Result<()> {
        match self {
            Self::Basic(state) => state.add(arguments.first().unwrap_or(&Value::Bool(true))),
            Self::Extended(state) => state.add(arguments),
            Self::First(first) => {
                first.get_or_insert_with(|| arguments[0].clone());
                Ok(())
            }
        }
    }

    /// Takes in the state of rows that come after this one's.
    pub fn merge(&mut self, later: Self) -> Result<()> {
        match (self, later) {
            (Self::Basic(state), Self::Basic(later)) => state.merge(later),
            (Self::Extended(state), Self::Extended(later)) => state.merge(later),
            _ => Err(Error::internal("these aggregates cannot be merged")),
        }
    }

    pub fn finish(&self) -> Result<Value> {
        match self {
            Self::Basic(state) => state.finish(),
            Self::Extended(state) => state.finish(),
            Self::First(first) => Ok(first.clone().unwrap_or(Value::Null)),
        }
    }

    pub fn heap_bytes(&self) -> usize {
        match self {
            Self::Basic(_) => 0,
            Self::Extended(state) => state.size_bytes() - size_of::<AggregateState>(),
            Self::First(first) => first.as_ref().map_or(0, Value::content_bytes),
        }
    }
}

/// Whether the order in which rows are added can show in the result, if only by rounding.
pub fn depends_on_order(function: AggregateKind, result: Type) -> bool {
    match function {
        AggregateKind::Basic(AggregateFunction::Min | AggregateFunction::Max) => false,
        AggregateKind::Extended(function) if function.is_order_sensitive() => true,
        _ => matches!(result, Type::Float4 | Type::Float8),
    }
}

pub fn function_name(function: AggregateKind) -> &'static str {
    match function {
        AggregateKind::Basic(function) => function.name(),
        AggregateKind::Extended(function) => function.name(),
    }
}
