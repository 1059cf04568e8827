//! A deterministic simulation of a cluster under faults.
