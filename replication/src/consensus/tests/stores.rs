//! The stores against openraft's suite, and the snapshot's bytes.

use std::io;

use bytes::Bytes;
use openraft::storage::{EntryResponder, RaftStateMachine};
use openraft::testing::log::{StoreBuilder, Suite};
use openraft::type_config::alias::{SnapshotMetaOf, SnapshotOf, StoredMembershipOf};
use openraft::{EmptyNode, Membership, StorageError, StoredMembership};
use tempfile::TempDir;

use crate::consensus::machine::Machine;
use crate::consensus::types::{LogId, Progress, Snapshot, Types, log_id};
use crate::file::{DirectoryId, Framed};
use crate::log::Log;
use crate::stop::Stop;
use crate::store::Store;
use crate::{NodeId, SimulatedDisk};

/// The suite expects a snapshot of all that is applied whenever it asks for one.
struct Compacting(Machine);

impl RaftStateMachine<Types> for Compacting {
    type SnapshotData = Bytes;
    type SnapshotBuilder = Machine;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, StoredMembershipOf<Types>)> {
        self.0.applied_state().await
    }

    async fn apply<S>(&mut self, entries: S) -> io::Result<()>
    where
        S: futures::Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        self.0.apply(entries).await
    }

    async fn get_snapshot_builder(&mut self) -> Machine {
        let (last_log_id, last_membership) = self.applied_state().await.unwrap();
        let progress = Progress(SnapshotMetaOf::<Types> { last_log_id, last_membership });
        self.0.save(Snapshot { progress, state: Bytes::new() }).await.unwrap();
        self.0.get_snapshot_builder().await
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMetaOf<Types>,
        state: Bytes,
    ) -> io::Result<()> {
        self.0.install_snapshot(meta, state).await
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<SnapshotOf<Types, Bytes>>> {
        self.0.get_current_snapshot().await
    }
}

enum Stores {
    Directory,
    Nowhere,
    Simulated,
}

impl StoreBuilder<Types, Log, Compacting, TempDir> for Stores {
    async fn build(&self) -> Result<(TempDir, Log, Compacting), StorageError<Types>> {
        let dir = tempfile::tempdir().unwrap();
        let (store, restored) = match self {
            Self::Directory => Store::open(Some(dir.path()), 1).unwrap(),
            Self::Nowhere => Store::open(None, 1).unwrap(),
            Self::Simulated => Store::simulated(&SimulatedDisk::new(NodeId(1), 1)),
        };
        let (log, snapshot) = restored.log.open(&Stop::default()).unwrap();
        Ok((dir, log.clone(), Compacting(Machine::new(store, log, snapshot))))
    }
}

#[tokio::test]
async fn every_store_passes_the_openraft_suite() {
    let suites = [Stores::Directory, Stores::Nowhere, Stores::Simulated].map(Suite::test_all);
    futures::future::try_join_all(suites).await.unwrap();
}

#[test]
fn the_format_of_a_snapshot_has_not_changed() {
    let membership = Membership::<u64, EmptyNode>::new_with_defaults(vec![[1, 5].into()], [9]);
    let progress = Progress(SnapshotMetaOf::<Types> {
        last_log_id: Some(log_id(2, 3)),
        last_membership: StoredMembership::new(Some(log_id(1, 2)), membership),
    });
    let frame = Some(Snapshot { progress, state: "s".into() }).frame(DirectoryId(7));
    let expected = "43524553435254470200000007000000000000001200000000000000\
        010102030101020102010503010509000173d1ecb3b8";
    assert_eq!(frame.iter().map(|byte| format!("{byte:02x}")).collect::<String>(), expected);
}
