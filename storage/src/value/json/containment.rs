//! Whether one `jsonb` contains another, which is the operator `@>`.
//!
//! Objects are merged in the order of their names, and the scalars of long arrays are hashed. Only
//! arrays of arrays or objects take time in proportion to the product of their lengths.

use super::{Elements, Node};

/// For more wanted elements than this, one pass over an array is cheaper than a search for each.
const SEARCHES: usize = 16;

impl Node<'_> {
    pub fn contains(self, part: Node) -> bool {
        match self.elements() {
            // Only at the top does an array contain a bare scalar.
            Some(mut elements) if part.kind().is_scalar() => {
                elements.any(|element| covers(element, part))
            }
            _ => covers(self, part),
        }
    }
}

fn covers(whole: Node, part: Node) -> bool {
    if let (Some(mut members), Some(mut wanted)) = (whole.members(), part.members()) {
        return std::iter::from_fn(|| wanted.next_bytes())
            .all(|(name, wanted)| members.seek(name).is_some_and(|value| covers(value, wanted)));
    }
    match (whole.elements(), part.elements()) {
        (Some(elements), Some(wanted)) if wanted.len() > SEARCHES => covers_many(elements, wanted),
        (Some(elements), Some(mut wanted)) => {
            wanted.all(|wanted| elements.clone().any(|element| covers(element, wanted)))
        }
        _ => {
            part.kind().is_scalar()
                && whole.kind() == part.kind()
                && whole.scalar() == part.scalar()
        }
    }
}

fn covers_many(elements: Elements, mut wanted: Elements) -> bool {
    let (scalars, containers): (Vec<_>, Vec<_>) =
        elements.partition(|node| node.kind().is_scalar());
    let scalars: foldhash::HashSet<_> = scalars.into_iter().map(Node::scalar).collect();
    wanted.all(|wanted| match wanted.kind().is_scalar() {
        true => scalars.contains(wanted.scalar()),
        false => containers.iter().any(|&container| covers(container, wanted)),
    })
}
