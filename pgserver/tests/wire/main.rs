//! The protocol as a client sees it, and the `COPY` formats.
//!
//! Tests that begin with [`Server::or_postgres`](server::Server::or_postgres) expect nothing that
//! PostgreSQL 15 does not do. To prove that, name a scratch server that trusts the user `postgres`:
//!
//! ```text
//! CRESCANDO_TEST_POSTGRES=127.0.0.1:5432 cargo test --workspace --test wire
//! ```

mod client;
mod copy;
mod copy_properties;
mod driver;
mod extended;
mod interrupts;
mod malformed;
mod server;
mod simple;
mod startup;
mod transactions;
mod types;
