//! The planner, tested through its sessions. What SQL answers is tested in `sqllogictest`.

mod client;
mod limits;
mod paths;
mod sessions;
mod writes;
