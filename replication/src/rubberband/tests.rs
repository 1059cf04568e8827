//! What the view does at each reconfiguration. Whole nodes under faults are in the simulation.

use super::keyspace::is_subset;
use super::*;
use crate::NodeId;

/// Nodes from 1 on, of which the first are active and routers, and the rest standbys.
fn cluster(active: u64, standbys: u64, copies: usize) -> View {
    let nodes: Vec<_> = (1..=active + standbys).map(NodeId).collect();
    let mut view = View::settled(&nodes[..active as usize], copies);
    for (node, member) in View::settled(&nodes, copies).members {
        view.members.entry(node).or_insert(Member { role: Role::Standby, ..member });
    }
    view.routers = nodes.into_iter().take(3).collect();
    view
}

fn suspect(view: &mut View, node: u64) {
    view.members.get_mut(&NodeId(node)).unwrap().is_suspected = true;
    view.migrate();
}

fn fewest_copies(view: &View) -> usize {
    view.keyspace.groups().iter().map(|group| group.replicas.holders.len()).min().unwrap()
}

/// Lets every fetch succeed, one at a time. Returns the fewest copies that any range had.
fn settle(view: &mut View) -> usize {
    let mut fewest = usize::MAX;
    loop {
        view.position += 1;
        view.migrate();
        fewest = fewest.min(fewest_copies(view));
        let mut fetches =
            view.members.iter().flat_map(|(node, it)| Some((*node, it.fetch.clone()?)));
        let Some((node, fetch)) = fetches.next() else { return fewest };
        assert!(is_subset(&fetch.ranges, &view.keyspace.held_by(fetch.source)));
        view.end_fetch(Some(node), fetch.position, true).unwrap();
    }
}

#[test]
fn growing_and_shrinking_never_leave_a_range_short_of_copies() {
    let mut view = cluster(3, 5, 3);
    let growing = (4..=8).map(|node| Reconfiguration::Activate(NodeId(node)));
    for change in growing.chain([5, 8, 4].map(|node| Reconfiguration::Remove(NodeId(node)))) {
        view.reconfigure(change).unwrap();
        assert_eq!(settle(&mut view), 3);
        view.take_leavers();
        assert!(view.is_settled());
    }
    assert_eq!(view.members.len(), 5);
}

#[test]
fn a_replacement_moves_only_the_share_of_the_old_node() {
    let mut view = cluster(5, 1, 3);
    let before = view.keyspace.clone();
    suspect(&mut view, 4);
    view.reconfigure(Reconfiguration::Replace { old: NodeId(4), new: NodeId(6) }).unwrap();
    settle(&mut view);
    for (now, then) in [(1, 1), (2, 2), (3, 3), (5, 5), (6, 4)] {
        assert_eq!(view.keyspace.held_by(NodeId(now)), before.held_by(NodeId(then)));
    }
    assert_eq!(view.take_leavers().len(), 1);
}

#[test]
fn a_fetch_whose_source_dies_starts_again_from_another() {
    let mut view = cluster(3, 1, 3);
    view.reconfigure(Reconfiguration::Activate(NodeId(4))).unwrap();
    view.migrate();
    let first = view.members[&NodeId(4)].fetch.clone().unwrap();
    view.position += 1;
    suspect(&mut view, first.source.0);
    assert_ne!(view.members[&NodeId(4)].fetch.as_ref().unwrap().source, first.source);
    assert!(view.clone().end_fetch(Some(NodeId(4)), first.position, true).is_err());
    assert_eq!(settle(&mut view), 3);
    assert_eq!(view.state(NodeId(4)), Some(State::Active));
}

#[test]
fn suspicion_alone_takes_no_copy_away() {
    let mut view = cluster(3, 2, 2);
    for node in [4, 5] {
        view.reconfigure(Reconfiguration::Activate(NodeId(node))).unwrap();
    }
    [4, 5, 3].into_iter().for_each(|node| suspect(&mut view, node));
    assert_eq!(settle(&mut view), 2);
}

#[test]
fn what_would_lose_data_or_the_majority_is_refused() {
    let refusal = |mut view: View, dead: &[u64], change| {
        dead.iter().for_each(|node| suspect(&mut view, *node));
        view.reconfigure(change).unwrap_err()
    };
    let remove = |node| Reconfiguration::Remove(NodeId(node));
    let replace = |old, new| Reconfiguration::Replace { old: NodeId(old), new: NodeId(new) };
    for (reason, expected) in [
        (refusal(cluster(1, 1, 3), &[], remove(1)), "no live node would be left"),
        (refusal(cluster(4, 0, 1), &[4], remove(4)), "no live node has some of its data"),
        (refusal(cluster(5, 1, 2), &[4, 5], replace(4, 6)), "no live node has some of its data"),
        (refusal(cluster(3, 0, 3), &[3], remove(2)), "no live majority"),
        (refusal(cluster(4, 0, 3), &[], replace(1, 4)), "is not a standby"),
        (refusal(cluster(3, 1, 3), &[4], Reconfiguration::Activate(NodeId(4))), "not answering"),
    ] {
        assert!(reason.contains(expected), "{reason}");
    }
}
