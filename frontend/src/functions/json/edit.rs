//! Making one `jsonb` from another: joining, deleting, and setting or inserting at a path.
//!
//! Only the arrays and objects on the path are opened. All else is copied as it is stored.

use std::borrow::Cow;

use crescando_storage::Type::{Bool, Int4, Jsonb, Text};
use crescando_storage::json::{MAX_DEPTH, Members, Node, Tree, View, too_deep};
use crescando_storage::{Error, Result, SqlState, Value};

use super::{TEXTS, parse_index};
use crate::functions::definition::{Call, Definition, function};
use crate::functions::invalid_parameter;

/// The most nulls with which one assignment fills the gaps that it leaves in arrays.
const MAX_PADDING: usize = 1 << 22;

pub(super) static FUNCTIONS: &[Definition] = &[
    function("||", &[Jsonb, Jsonb], Jsonb, concatenate),
    function("jsonb_concat", &[Jsonb, Jsonb], Jsonb, concatenate),
    function("-", &[Jsonb, Text], Jsonb, |c| delete_names(c, &c.values[1..])),
    function("-", &[Jsonb, TEXTS], Jsonb, |c| delete_names(c, &c.array(1).values)),
    function("-", &[Jsonb, Int4], Jsonb, delete_element),
    function("jsonb_delete", &[Jsonb], Jsonb, |c| delete_names(c, &c.values[1..]))
        .variadic_of(Text),
    function("jsonb_delete", &[Jsonb, Int4], Jsonb, delete_element),
    function("#-", &[Jsonb, TEXTS], Jsonb, |c| edit(c, Action::Delete, Node::NULL)),
    function("jsonb_delete_path", &[Jsonb, TEXTS], Jsonb, |c| edit(c, Action::Delete, Node::NULL)),
    function("jsonb_set", &[Jsonb, TEXTS, Jsonb, Bool], Jsonb, |c| set(c, c.jsonb(2).root()))
        .named(&["jsonb_in", "path", "replacement", "create_if_missing"])
        .defaults(&["true"]),
    function("jsonb_set_lax", &[Jsonb, TEXTS, Jsonb, Bool, Text], Jsonb, set_lax)
        .named(&["jsonb_in", "path", "replacement", "create_if_missing", "null_value_treatment"])
        .defaults(&["true", "use_json_null"])
        .called_on_null(),
    function("jsonb_insert", &[Jsonb, TEXTS, Jsonb, Bool], Jsonb, |c| {
        edit(c, Action::Insert { after: c.bool(3) }, c.jsonb(2).root())
    })
    .named(&["jsonb_in", "path", "replacement", "insert_after"])
    .defaults(&["false"]),
    function("jsonb_strip_nulls", &[Jsonb], Jsonb, |c| finish(strip_nulls(c.jsonb(0).root()))),
];

/// `SET document[a][b] = value`: the document, the value, and each subscript as a `text` or an
/// `integer`.
pub(in crate::functions) static ASSIGN: Definition =
    function("jsonb", &[Jsonb, Jsonb], Jsonb, assign).variadic(1);

pub(super) fn finish(tree: Tree) -> Result<Value> {
    tree.to_jsonb().map(Value::Jsonb)
}

fn opened<'a>(members: impl Iterator<Item = (&'a str, Node<'a>)>) -> Vec<(Cow<'a, str>, Tree<'a>)> {
    members.map(|(name, value)| (name.into(), Tree::Node(value))).collect()
}

/// Two objects are merged. Otherwise, what is not an array counts as an array of itself.
fn concatenate(c: Call) -> Result<Value> {
    let (left, right) = (c.jsonb(0).root(), c.jsonb(1).root());
    if let (Some(left), Some(right)) = (left.members(), right.members()) {
        return finish(Tree::Object(opened(left.chain(right))));
    }
    let mut elements = Vec::new();
    for side in [left, right] {
        match side.elements() {
            Some(own) => elements.extend(own.map(Tree::Node)),
            None => elements.push(Tree::Node(side)),
        }
    }
    finish(Tree::Array(elements))
}

fn delete_names(c: Call, names: &[Value]) -> Result<Value> {
    let names: foldhash::HashSet<&str> = names.iter().filter_map(Value::as_str).collect();
    finish(match c.jsonb(0).root().view() {
        View::Object(members) => {
            Tree::Object(opened(members.filter(|(name, _)| !names.contains(name))))
        }
        View::Array(elements) => {
            let kept =
                elements.filter(|element| !element.as_str().is_some_and(|s| names.contains(s)));
            Tree::Array(kept.map(Tree::Node).collect())
        }
        _ => return Err(invalid_parameter("cannot delete from scalar")),
    })
}

fn delete_element(c: Call) -> Result<Value> {
    let elements = match c.jsonb(0).root().view() {
        View::Array(elements) => elements,
        View::Object(_) => {
            return Err(invalid_parameter("cannot delete from object using integer index"));
        }
        _ => return Err(invalid_parameter("cannot delete from scalar")),
    };
    let deleted = c.int(1) + if c.int(1) < 0 { elements.len() as i64 } else { 0 };
    let kept = (0..).zip(elements).filter(|&(index, _)| index != deleted);
    finish(Tree::Array(kept.map(|(_, element)| Tree::Node(element)).collect()))
}

fn strip_nulls(node: Node) -> Tree {
    if let Some(elements) = node.elements() {
        return Tree::Array(elements.map(strip_nulls).collect());
    }
    let Some(members) = node.members() else { return Tree::Node(node) };
    let mut kept = Vec::new();
    for (name, value) in members.filter(|(_, value)| !value.is_null()) {
        kept.push((name.into(), strip_nulls(value)));
    }
    Tree::Object(kept)
}

fn set(c: Call, value: Node) -> Result<Value> {
    edit(c, Action::Set { create: c.bool(3) }, value)
}

fn set_lax(c: Call) -> Result<Value> {
    if [0, 1, 3].iter().any(|&index| c.values[index].is_null()) {
        return Ok(Value::Null);
    }
    match (&c.values[2], c.values[4].as_str()) {
        (Value::Jsonb(value), Some(_)) => set(c, value.root()),
        (_, Some("use_json_null")) => set(c, Node::NULL),
        (_, Some("delete_key")) => edit(c, Action::Delete, Node::NULL),
        (_, Some("return_target")) => Ok(c.values[0].clone()),
        (_, Some("raise_exception")) => {
            Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, "JSON value must not be null")
                .with_detail("Exception was raised because null_value_treatment is \"raise_exception\".")
                .with_hint("To avoid, either change the null_value_treatment argument or ensure that an SQL NULL is not passed."))
        }
        _ => Err(invalid_parameter(
            "null_value_treatment must be \"delete_key\", \"return_target\", \"use_json_null\", or \"raise_exception\"",
        )),
    }
}

/// Applies `action` to the first argument, at the path that is the second.
fn edit(c: Call, action: Action, value: Node) -> Result<Value> {
    let (root, path) = (c.jsonb(0).root(), &c.array(1).values);
    let is_empty = match root.view() {
        View::Array(elements) => elements.len() == 0,
        View::Object(members) => members.len() == 0,
        _ if action == Action::Delete => {
            return Err(invalid_parameter("cannot delete path in scalar"));
        }
        _ => return Err(invalid_parameter("cannot set path in scalar")),
    };
    if path.is_empty() || (is_empty && !action.adds()) {
        return Ok(c.values[0].clone());
    }
    let path: Vec<_> = path.iter().map(Value::as_str).collect();
    finish(Edit { path: &path, action, value, padding: 0 }.apply(root, 0)?)
}

fn assign(c: Call) -> Result<Value> {
    let subscripts = &c.values[2..];
    if subscripts.iter().any(Value::is_null) {
        let message = "jsonb subscript in assignment must not be null";
        return Err(Error::new(SqlState::NULL_VALUE_NOT_ALLOWED, message));
    }
    if subscripts.len() > MAX_DEPTH {
        return Err(too_deep());
    }
    let empty;
    let root = match &c.values[0] {
        Value::Jsonb(document) => document.root(),
        _ => {
            let is_array = subscripts[0].as_i64().is_some();
            empty = crescando_storage::Jsonb::parse(if is_array { "[]" } else { "{}" })?;
            empty.root()
        }
    };
    let value = if c.values[1].is_null() { Node::NULL } else { c.jsonb(1).root() };
    let steps: Vec<String> = subscripts.iter().map(Value::to_string).collect();
    let path: Vec<_> = steps.iter().map(|step| Some(step.as_str())).collect();
    finish(Edit { path: &path, action: Action::Assign, value, padding: 0 }.apply(root, 0)?)
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Action {
    Delete,
    Set {
        create: bool,
    },
    Insert {
        after: bool,
    },
    /// Sets, and first makes whatever is missing on the way.
    Assign,
}

impl Action {
    /// Whether it adds the value if the last step of the path finds nothing.
    fn adds(self) -> bool {
        !matches!(self, Action::Delete | Action::Set { create: false })
    }
}

struct Edit<'a> {
    path: &'a [Option<&'a str>],
    action: Action,
    value: Node<'a>,
    /// The nulls added so far.
    padding: usize,
}

impl<'a> Edit<'a> {
    /// What becomes of `node`, to which the first `level` steps have led.
    fn apply(&mut self, node: Node<'a>, level: usize) -> Result<Tree<'a>> {
        let step = self.path[level]
            .ok_or_else(|| bad_step(SqlState::NULL_VALUE_NOT_ALLOWED, level, "null"))?;
        match node.view() {
            View::Object(members) => self.in_object(members, step, level),
            View::Array(elements) => self.in_array(elements.collect(), step, level),
            _ if self.action == Action::Assign => Err(cannot_replace().with_detail(
                "The path assumes key is a composite object, but it is a scalar value.",
            )),
            _ => Ok(Tree::Node(node)),
        }
    }

    fn in_object(&mut self, members: Members<'a>, step: &'a str, level: usize) -> Result<Tree<'a>> {
        let mut found = None;
        let mut kept = opened(members.filter(|&(name, value)| {
            found = found.or((name == step).then_some(value));
            name != step
        }));
        let value = match (found, self.action) {
            (Some(inner), _) if level + 1 < self.path.len() => Some(self.apply(inner, level + 1)?),
            (Some(_), Action::Delete) => None,
            (Some(_), Action::Insert { .. }) => {
                return Err(cannot_replace()
                    .with_hint("Try using the function jsonb_set to replace key value."));
            }
            (Some(_), _) => Some(Tree::Node(self.value)),
            (None, _) => self.missing(level)?,
        };
        kept.extend(value.map(|value| (step.into(), value)));
        Ok(Tree::Object(kept))
    }

    fn in_array(&mut self, nodes: Vec<Node<'a>>, step: &str, level: usize) -> Result<Tree<'a>> {
        let index = parse_index(step).ok_or_else(|| {
            let fault = format!("not an integer: \"{step}\"");
            bad_step(SqlState::INVALID_TEXT_REPRESENTATION, level, &fault)
        })?;
        let mut elements: Vec<_> = nodes.iter().copied().map(Tree::Node).collect();
        let place = usize::try_from(index + if index < 0 { nodes.len() as i64 } else { 0 });
        match (place, self.action) {
            (Err(_), Action::Assign) => {
                let fault = format!("out of range: {index}");
                return Err(bad_step(SqlState::INVALID_PARAMETER_VALUE, level, &fault));
            }
            (Err(_), _) => drop(elements.splice(..0, self.missing(level)?)),
            (Ok(at), action) if at >= nodes.len() => {
                if action == Action::Assign {
                    self.pad(&mut elements, at)?;
                }
                elements.extend(self.missing(level)?);
            }
            (Ok(at), _) if level + 1 < self.path.len() => {
                elements[at] = self.apply(nodes[at], level + 1)?;
            }
            (Ok(at), Action::Delete) => drop(elements.remove(at)),
            (Ok(at), Action::Insert { after }) => {
                elements.insert(at + usize::from(after), Tree::Node(self.value));
            }
            (Ok(at), _) => elements[at] = Tree::Node(self.value),
        }
        Ok(Tree::Array(elements))
    }

    /// What is added where the step at `level` finds nothing.
    fn missing(&mut self, level: usize) -> Result<Option<Tree<'a>>> {
        let rest = &self.path[level + 1..];
        if !self.action.adds() || !(rest.is_empty() || self.action == Action::Assign) {
            return Ok(None);
        }
        let mut tree = Tree::Node(self.value);
        for &step in rest.iter().flatten().rev() {
            tree = match parse_index(step) {
                Some(index) => {
                    let mut elements = Vec::new();
                    self.pad(&mut elements, index.max(0) as usize)?;
                    elements.push(tree);
                    Tree::Array(elements)
                }
                None => Tree::Object(vec![(step.into(), tree)]),
            };
        }
        Ok(Some(tree))
    }

    fn pad(&mut self, elements: &mut Vec<Tree<'a>>, length: usize) -> Result<()> {
        self.padding += length - elements.len();
        if self.padding > MAX_PADDING {
            let message = format!("assignment would add more than {MAX_PADDING} nulls to jsonb");
            return Err(Error::new(SqlState::PROGRAM_LIMIT_EXCEEDED, message));
        }
        elements.resize_with(length, || Tree::Null);
        Ok(())
    }
}

fn bad_step(state: SqlState, level: usize, fault: &str) -> Error {
    Error::new(state, format!("path element at position {} is {fault}", level + 1))
}

fn cannot_replace() -> Error {
    invalid_parameter("cannot replace existing key")
}
