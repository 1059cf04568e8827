//! The ordered, durable log and delivery to an engine.
