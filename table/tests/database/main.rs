//! Databases in one process. Dropping one without a shutdown stands for a crash.

mod cluster;
mod concurrent;
mod definitions;
mod faults;
mod harness;
mod isolation;
mod partitions;
mod recovery;
mod sequences;
mod shared;
mod upheaval;
mod validation;
mod waiting;

/// Runs test files again on five nodes, with `t` placed as given and each transaction on another node.
macro_rules! on_five_nodes {
    ($name:ident, $placement:expr, [$($file:ident),*]) => {
        #[path = "."]
        #[allow(clippy::duplicate_mod)]
        mod $name {
            $(mod $file;)*

            mod harness {
                use crescando_table::Placement::*;

                use crate::cluster::Cluster;
                pub use crate::harness::*;

                pub async fn open(_: Option<&std::path::Path>) -> Cluster {
                    Cluster::start(5, 3).await
                }

                pub async fn with_keys(keys: impl IntoIterator<Item = i64>) -> Cluster {
                    let cluster = open(None).await;
                    cluster.fill($placement, keys).await;
                    cluster
                }
            }
        }
    };
}

on_five_nodes!(by_key, Hash(vec![0]), [concurrent, definitions, isolation, waiting]);
// Every update then moves its row, and every new key needs a probe.
on_five_nodes!(by_value, Hash(vec![1]), [concurrent, isolation, waiting]);
