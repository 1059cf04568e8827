//! The planner, tested through its sessions. What SQL answers is tested in `sqllogictest`.

mod client;
mod cluster;
mod contention;
mod limits;
mod objects;
mod paths;
mod sessions;
mod tables;
mod writes;
