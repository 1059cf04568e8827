use std::time::Duration;

use super::*;
use crate::{Error, Priority};

/// Nodes 1 to 3 send under incarnations of the same numbers. A message's bytes are its destinations.
#[derive(Clone, Default)]
struct ByContent;

impl RoutingFunction for ByContent {
    type Message = Bytes;
    type Receipt = ();

    fn node_of(&self, sender: Incarnation) -> Option<NodeId> {
        (1..=3).contains(&sender.0).then_some(NodeId(sender.0))
    }

    fn recipients(&self) -> Vec<NodeId> {
        (1..=3).map(NodeId).collect()
    }

    fn route(
        &mut self,
        _: Position,
        _: Option<Origin>,
        Submission { message, .. }: &Submission,
    ) -> io::Result<Routed<Bytes, ()>> {
        let destinations = message.iter().map(|node| NodeId((*node).into())).collect();
        Ok(Routed {
            message: Some((message.clone(), destinations)),
            receipt: (),
            bytes: message.len(),
            is_reconfiguration: false,
            newcomer: None,
        })
    }
}

fn link(sender: u64, term: u64) -> Link {
    Link { sender: Incarnation(sender), term }
}

fn push(outbox: &mut Outbox, message: impl Into<Bytes>) -> u64 {
    outbox.push(Duration::ZERO, message.into(), Priority::Ordinary, false)
}

fn append(history: &mut History<ByContent>, submissions: &[Submission]) {
    for submission in submissions {
        history.append(history.position() + 1, submission).unwrap();
    }
}

fn delivered(history: &History<ByContent>, node: u64) -> Vec<(u64, bool)> {
    let deliveries = history.queue(NodeId(node)).unwrap().after(0);
    deliveries
        .map(|(_, delivery)| (delivery.ticket.unwrap().1, delivery.message.is_some()))
        .collect()
}

#[test]
fn messages_are_ordered_once_and_in_order_across_leaders() {
    let (mut outbox, mut history) = (Outbox::default(), History::new(Ledger::default()));
    (0..4).for_each(|_| _ = push(&mut outbox, vec![2]));
    let mut first = Intake::new(1);
    first.handle_offer(outbox.poll(link(1, 1)).unwrap(), 0);
    let proposed = first.poll(|_, _| Room::Granted);
    // The second is lost, so the third follows a gap.
    append(&mut history, &[proposed[0].clone(), proposed[2].clone()]);

    let mut second = Intake::new(2);
    second.handle_offer(outbox.poll(link(1, 2)).unwrap(), history.last_of(Incarnation(1)));
    append(&mut history, &second.poll(|_, _| Room::Granted));
    append(&mut history, &proposed);
    assert_eq!(delivered(&history, 2), [(1, true), (2, true), (3, true), (4, true)]);
    assert_eq!(delivered(&history, 1), [(1, false), (2, false), (3, false), (4, false)]);
    assert_eq!(delivered(&history, 3), []);
}

#[test]
fn a_lost_offer_and_a_lost_refusal_are_found_by_a_probe() {
    let (mut outbox, mut intake) = (Outbox::default(), Intake::new(1));
    let probe = |outbox: &mut Outbox, intake: &mut Intake| {
        outbox.probe();
        intake.handle_offer(outbox.poll(link(1, 1)).unwrap(), 0);
        outbox.handle_standing(intake.standings().next().unwrap().1)
    };
    push(&mut outbox, vec![2]);
    drop(outbox.poll(link(1, 1)));
    assert_eq!(probe(&mut outbox, &mut intake), []);
    intake.handle_offer(outbox.poll(link(1, 1)).unwrap(), 0);
    assert_eq!(intake.poll(|_, _| Room::Refused(Error::Stopped)), []);
    intake.standings().for_each(drop);
    assert_eq!(probe(&mut outbox, &mut intake), [(1, Error::Stopped)]);
}

#[test]
fn senders_share_a_full_window_equally_by_bytes() {
    let mut intake = Intake::new(1);
    for (sender, bytes, count) in [(1, 1 << 20, 100), (2, 8 << 10, 10_000)] {
        let (mut outbox, message) = (Outbox::default(), Bytes::from(vec![0; bytes]));
        (0..count).for_each(|_| _ = push(&mut outbox, message.clone()));
        while let Some(offer) = outbox.poll(link(sender, 1)) {
            intake.handle_offer(offer, 0);
        }
    }
    let taken = intake.poll(|_, _| Room::Granted);
    let bytes_of = |sender| -> usize {
        taken.iter().filter(|it| it.sender.0 == sender).map(|it| it.message.len()).sum()
    };
    assert_eq!((bytes_of(1), bytes_of(2)), (8 << 20, 8 << 20));
    assert_eq!(intake.poll(|_, _| Room::Granted), []);
}

#[test]
fn a_feed_goes_back_to_a_lost_parcel_and_waits_for_a_slow_node() {
    let mut history = History::new(Ledger::<ByContent>::default());
    let submission = |sequence| Submission {
        sender: Incarnation(1),
        sequence,
        after: sequence - 1,
        is_control: false,
        message: vec![2].into(),
    };
    append(&mut history, &(1..=10_000).map(submission).collect::<Vec<_>>());
    let (queue, mut feed, mut inbox) =
        (history.queue(NodeId(2)).unwrap(), Feed::new(0), Inbox::new(0));
    drop(feed.poll(queue, 10_000, (0, 0)));
    let gap = inbox.handle(feed.poll(queue, 10_000, (0, 0)).unwrap()).unwrap_err();
    feed.handle_gap(gap);
    let mut positions = Vec::new();
    for (applied, expected) in [(0, 8192), (8192, 10_000)] {
        while let Some(parcel) = feed.poll(queue, 10_000, (applied, applied)) {
            positions.extend(inbox.handle(parcel).unwrap().iter().map(|it| it.position));
        }
        assert_eq!(positions, (1..=expected).collect::<Vec<_>>());
    }
}
