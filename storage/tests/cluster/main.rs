//! Several engines that divide the ring among them, against one that holds it all.

mod cluster;
mod keys;
mod migration;
mod model;
mod table;
mod writes;
