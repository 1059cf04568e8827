//! The leader's intake: it drops repeats, notices gaps, and takes turns among senders (3.5.6).
//!
//! Each sender has a count of the bytes that it has been served, and the least served goes next. One
//! that has been idle starts level with the others, so it can neither save up nor be starved.

use std::collections::{BTreeMap, VecDeque};

use bytes::Bytes;

use super::outbox::{Link, Offer, Offered, Standing};
use super::{LEADER, Submission, cost};
use crate::{Error, Incarnation, Priority};

/// How much may be in Raft's hands. Past it, messages wait here, where they can be taken fairly.
const WINDOW_BYTES: usize = 16 << 20;

/// Whether a message may be ordered.
pub(crate) enum Room {
    Granted,
    Later,
    Refused(Error),
}

#[derive(Default)]
struct Sender {
    /// Its last message that has arrived, and its last that has gone to Raft.
    seen: u64,
    proposed: u64,
    /// Bounded by the sender's own limit on what it has in flight.
    waiting: VecDeque<Offered>,
    served_bytes: u64,
    /// Kept until the sender shows that it has heard them.
    refusals: Vec<(u64, Error)>,
    gap: Option<(u64, u64)>,
    is_owed_word: bool,
}

/// For one term. It may be used only once the history holds all that earlier terms have ordered.
pub(crate) struct Intake {
    term: u64,
    senders: BTreeMap<Incarnation, Sender>,
    in_flight_bytes: usize,
    /// What the last sender to be served had been served before.
    level_bytes: u64,
}

impl Intake {
    pub fn new(term: u64) -> Self {
        Self { term, senders: BTreeMap::new(), in_flight_bytes: 0, level_bytes: 0 }
    }

    /// `last` is the sender's last message in the history.
    pub fn handle_offer(&mut self, offer: Offer, last: u64) {
        if offer.link.term != self.term {
            return;
        }
        let new = || Sender { seen: last, proposed: last, ..Sender::default() };
        let sender = self.senders.entry(offer.link.sender).or_insert_with(new);
        sender.refusals.retain(|(sequence, _)| *sequence >= offer.oldest);
        sender.is_owed_word |= offer.messages.is_empty() && !sender.refusals.is_empty();
        if offer.previous > sender.seen {
            (sender.gap, sender.is_owed_word) = (Some((offer.epoch, sender.seen)), true);
            return;
        }
        sender.served_bytes = sender.served_bytes.max(self.level_bytes);
        for offered in offer.messages {
            if offered.sequence > sender.seen {
                sender.seen = offered.sequence;
                sender.waiting.push_back(offered);
            }
        }
    }

    /// Queues a message of the leader's own, which goes before all others.
    pub fn push_own(&mut self, message: Bytes) {
        let offered =
            Offered { sequence: 0, priority: Priority::Urgent, is_control: true, message };
        self.senders.entry(LEADER).or_default().waiting.push_back(offered);
    }

    /// A submission of this term has come out of the log.
    pub fn handle_ordered(&mut self, submission: &Submission) {
        self.in_flight_bytes = self.in_flight_bytes.saturating_sub(cost(submission.message.len()));
    }

    pub fn retain_senders(&mut self, is_live: impl Fn(Incarnation) -> bool) {
        self.senders.retain(|sender, _| *sender == LEADER || is_live(*sender));
    }

    pub fn is_holding(&self) -> bool {
        self.senders.values().any(|sender| !sender.waiting.is_empty())
    }

    /// What is to go to Raft now. A message that is granted room is among it.
    pub fn poll(&mut self, mut room: impl FnMut(&Bytes, Priority) -> Room) -> Vec<Submission> {
        let mut submissions = Vec::new();
        let mut ready: Vec<_> =
            self.senders.iter_mut().filter(|(_, sender)| !sender.waiting.is_empty()).collect();
        while let Some(turn) = (0..ready.len()).min_by_key(|index| ready[*index].1.served_bytes) {
            let (name, sender) = &mut ready[turn];
            let (name, is_full) = (**name, self.in_flight_bytes >= WINDOW_BYTES);
            let Some(next) = sender.waiting.front().filter(|_| name == LEADER || !is_full) else {
                ready.remove(turn);
                continue;
            };
            match room(&next.message, next.priority) {
                Room::Granted => {
                    let Offered { sequence, is_control, message, .. } =
                        sender.waiting.pop_front().expect("it has just been looked at");
                    self.in_flight_bytes += cost(message.len());
                    if name != LEADER {
                        self.level_bytes = self.level_bytes.max(sender.served_bytes);
                        sender.served_bytes += cost(message.len()) as u64;
                    }
                    let after = std::mem::replace(&mut sender.proposed, sequence);
                    submissions.push(Submission {
                        sender: name,
                        sequence,
                        after,
                        is_control,
                        message,
                    });
                }
                Room::Refused(error) if next.priority != Priority::Urgent => {
                    sender.refusals.push((next.sequence, error));
                    sender.waiting.pop_front();
                    sender.is_owed_word = true;
                }
                // An urgent message waits for room, and nothing may overtake it.
                Room::Refused(error) => {
                    sender.refuse_all_but_urgent(&error);
                    ready.remove(turn);
                }
                Room::Later => drop(ready.remove(turn)),
            }
        }
        submissions
    }

    /// What senders are to be told.
    pub fn standings(&mut self) -> impl Iterator<Item = (Incarnation, Standing)> {
        let term = self.term;
        self.senders.iter_mut().filter_map(move |(name, sender)| {
            std::mem::take(&mut sender.is_owed_word).then(|| {
                let (link, refusals) = (Link { sender: *name, term }, sender.refusals.clone());
                (*name, Standing { link, gap: sender.gap.take(), refusals })
            })
        })
    }
}

impl Sender {
    fn refuse_all_but_urgent(&mut self, error: &Error) {
        self.waiting.retain(|offered| {
            let is_urgent = offered.priority == Priority::Urgent;
            if !is_urgent {
                self.refusals.push((offered.sequence, error.clone()));
                self.is_owed_word = true;
            }
            is_urgent
        });
    }
}
