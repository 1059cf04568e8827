//! PostgreSQL's wire protocol, version 3.0, in front of a [`Planner`](crescando_planner::Planner).
//!
//! [`serve`] gives each connection one task, which does all of that connection's work in order:
//!
//! ```text
//! socket -> inbox -> connection (simple) -> planner -> cursor -> encoder -> outbox -> socket
//!                    extended                 ^
//!                    copy --------------------+
//! ```
//!
//! Messages are pgwire's, but the loop is our own, for three things that its handlers do not give.
//! A result is streamed through a bounded buffer, so a client that stops reading holds little and
//! stalls only itself. A small result leaves in one write, which matters when a statement costs
//! about as much as a few system calls. And a read can be canceled while it streams.
//!
//! Nothing that a client sends is trusted: text must be UTF-8, and a message or a `COPY` line over
//! its limit is refused before it is collected. A panic below this crate fails one transaction.
//!
//! Left out: the function-call and replication sub-protocols.

mod connection;
mod copy;
mod cursor;
mod encoder;
mod extended;
mod inbox;
mod interrupt;
mod login;
mod outbox;
mod scram;
mod server;
mod startup;
mod wire;

pub use copy::{BinaryReader, CopyReader, LineWriter, MAX_COPY_LINE_BYTES};
pub use inbox::MAX_MESSAGE_BYTES;
pub use server::{Options, serve, serve_with};

/// The stack that a thread running [`serve`] needs for the most deeply nested statement allowed,
/// even in a debug build. Pages that are never touched cost no memory.
pub const STACK_BYTES: usize = 64 << 20;
