//! A member on its own, where a cluster would need a slow engine or a slow network to get it there.

use std::sync::Arc;

use super::packet::{Beat, Echo, Word};
use super::*;
use crate::name::Run;
use crate::rubberband::{Event, Outcome};
use crate::{Incarnation, Lane, Origin};

const ME: NodeId = NodeId(1);
const OTHER: NodeId = NodeId(2);
const NOW: Duration = Duration::ZERO;

fn member() -> (Member<()>, Output<()>) {
    let profile =
        Profile { run: Run(1), address: "a".into(), is_standby: false, replication_factor: 1 };
    let out = Output { me: ME, actions: Vec::new(), to_self: VecDeque::new() };
    (Member::new(ME, profile, 0, Arc::default()), out)
}

#[test]
fn a_replica_that_is_always_behind_the_newest_mark_still_takes_checkpoints() {
    let (mut member, mut out) = member();
    let mut checkpoints = Vec::new();
    for mark in [100, 200, 300, 400, 500, 600] {
        let echo = Echo { run: Run(2), time: NOW, position: mark };
        member.handle_beat(NOW, OTHER, Beat { echo, lead: None, checkpoint: mark }, &mut out);
        member.handle_applied(NOW, mark - 50, Vec::new(), &mut out);
        member.poll(NOW, || None, &mut out);
        if out.actions.drain(..).any(|action| matches!(action, Action::Checkpoint)) {
            checkpoints.push(member.applied());
            member.handle_checkpoint(Ok(member.applied()));
            member.poll(NOW, || None, &mut out);
        }
    }
    assert_eq!(checkpoints, [150, 250, 350, 450, 550]);
}

#[test]
fn word_that_an_outcome_is_coming_waits_behind_no_deliveries() {
    let (mut member, mut out) = member();
    let origin = Origin { node: OTHER, incarnation: Incarnation(2) };
    let outcome = Outcome::Encoded("done".into());
    let applied = Event::Outcome { ticket: (origin, 1), group: 0, outcome };
    member.handle_applied(NOW, 10, vec![applied], &mut out);
    out.actions.clear();

    // The first is applied, the second is to come, and of the third the replica knows nothing.
    let key = |sequence| OutcomeKey { sender: origin.incarnation, sequence, group: 0 };
    let keys = vec![(key(1), 10), (key(2), 11), (key(3), 9)];
    assert_eq!(Packet::Recall(keys.clone()).lane(), Lane::Heartbeat);
    member.handle_recall(OTHER, keys, &mut out);
    let mut sent = Vec::new();
    for action in out.actions {
        let Action::Send(OTHER, packet) = action else { panic!("it only answers") };
        let (lane, Packet::Outcomes(words)) = (packet.lane(), packet) else { panic!("no words") };
        let is_outcome = |word| matches!(word, Word::Outcome(_));
        sent.extend(words.into_iter().map(|(key, word)| (lane, key.sequence, is_outcome(word))));
    }
    let expected =
        [(Lane::Heartbeat, 1, false), (Lane::Heartbeat, 2, false), (Lane::Cast, 1, true)];
    assert_eq!(sent, expected);
}
