//! Exports, imports, evictions and the history that other nodes read.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::time::{Duration, Instant};

use crescando_storage::*;
use futures::executor::block_on;

use crate::table::*;

/// An engine at position 2 that has all of a hashed table.
fn loaded(count: i32) -> Engine {
    let engine = engine(&schema(Placement::Hash(vec![KEY])), &whole_ring());
    let insert = Change::Insert(rows((0..count).map(|key| (key, key))));
    apply(&engine, write(None, insert, &whole_ring())).unwrap();
    engine
}

/// An engine with that table and no range.
fn empty(position: Position) -> Engine {
    let engine = engine(&schema(Placement::Hash(vec![KEY])), &Ranges::new());
    engine.advance(position);
    engine
}

/// One of sixteen equal parts of the hashed half.
fn sixteenth(number: u64) -> Ranges {
    [number << 59..=((number + 1) << 59) - 1].into()
}

fn vacuum(engine: &Engine) {
    block_on(engine.snapshot().vacuum(TABLE)).unwrap();
}

fn await_that(is_reached: impl Fn() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !is_reached() {
        assert!(Instant::now() < deadline, "it never came about");
        std::thread::sleep(Duration::from_millis(2));
    }
}

#[test]
fn a_read_while_ranges_come_and_go_has_all_its_rows_or_none() {
    let (source, engine) = (loaded(1_500), loaded(1_500));
    let rings = [sixteenth(3), sixteenth(4), whole_ring()];
    let expected = rings.each_ref().map(|ring| read_all(&source.snapshot(), ring));
    let (is_over, answers) = (AtomicBool::new(false), AtomicUsize::new(0));
    std::thread::scope(|scope| {
        let reader = scope.spawn(|| {
            let snapshot = engine.snapshot();
            for (ring, expected) in rings.iter().zip(&expected).cycle() {
                let rows = read_all(&snapshot, ring);
                assert!(rows == *expected || rows.is_none() && *ring != sixteenth(4));
                answers.fetch_add(1, Ordering::Relaxed);
                if is_over.load(Ordering::Relaxed) {
                    break;
                }
            }
        });
        let export = source.export(&sixteenth(3));
        for round in 0..30 {
            // Absorbing what is held replaces it.
            if round % 3 > 0 {
                engine.evict(&sixteenth(3));
            }
            engine.absorb(copy(&export, &engine)).unwrap();
            await_that(|| answers.load(Ordering::Relaxed) > 2 * round || reader.is_finished());
        }
        is_over.store(true, Ordering::Relaxed);
    });
    assert_eq!(read_all(&engine.snapshot(), &whole_ring()), expected[2]);
}

#[test]
fn an_eviction_frees_even_a_small_share_and_its_old_and_provisional_versions() {
    let engine = loaded(640);
    let pinned = engine.snapshot();
    let all = || update(None, NOTE, Expr::Literal(Value::Null));
    apply(&engine, write(None, all(), &whole_ring())).unwrap();
    apply(&engine, write(by(1, 1), all(), &whole_ring())).unwrap();
    let leaving = read_all(&pinned, &sixteenth(0)).unwrap().len();
    assert!(leaving > 0);

    engine.evict(&sixteenth(0));
    await_that(|| engine.usage(TABLE).unwrap().row_versions == 3 * (640 - leaving));
    let rest = sixteenth(0).gaps(&(0..=u64::MAX)).collect();
    assert_eq!(read_all(&pinned, &rest).unwrap().len(), 640 - leaving);
    let usage = pinned.index_usage(TABLE, &sixteenth(1)).unwrap().unwrap().remove(0);
    let rows = read_all(&pinned, &sixteenth(1)).unwrap().len();
    assert_eq!((usage.entries, usage.stale_entries), (3 * rows, rows));
    assert_eq!(pinned.index_usage(TABLE, &sixteenth(0)), Ok(None));

    let output = Output::Rows(vec![KEY]);
    let read = Read { table: TABLE, filter: None, ring: None, output, order: vec![], limit: None };
    let error = block_on(pinned.read(read, Reader::default())).err().unwrap();
    assert_eq!(error.state, SqlState::SNAPSHOT_TOO_OLD);
}

#[test]
fn history_is_kept_from_the_floor_on_with_its_dropped_tables() {
    let engine = loaded(100);
    engine.retain(Some(2));
    let count = |position| Some(read_all(&engine.snapshot().at(position)?, &whole_ring())?.len());
    for below in [10, 30] {
        let some = delete(Some(compare(KEY, CompareOp::Lt, below)));
        apply(&engine, write(None, some, &whole_ring())).unwrap();
    }
    engine.advance(6);
    vacuum(&engine);
    assert_eq!([1, 2, 3, 5, 7].map(count), [None, Some(100), Some(90), Some(70), None]);

    engine.retain(Some(3));
    vacuum(&engine);
    assert_eq!(engine.usage(TABLE).unwrap().row_versions, 90);
    apply(&engine, Command::DropTable { table: TABLE }).unwrap();
    assert_eq!([2, 3, 6, 7].map(count), [None, Some(90), Some(70), None]);
    engine.retain(Some(7));
    assert_eq!(count(6), None);
}

#[test]
fn a_copy_and_a_checkpoint_have_no_history_that_their_source_had_lost() {
    let source = loaded(100);
    source.retain(Some(3));
    for below in [10, 30] {
        let some = delete(Some(compare(KEY, CompareOp::Lt, below)));
        apply(&source, write(None, some, &whole_ring())).unwrap();
    }
    vacuum(&source);

    let receiver = empty(4);
    receiver.retain(Some(1));
    receiver.absorb(copy(&source.export(&whole_ring()), &receiver)).unwrap();
    let directory = tempfile::tempdir().unwrap();
    let manifest = source.cut().write(directory.path(), Ok).unwrap();
    let restored = Engine::restore(options(), directory.path(), &manifest).unwrap();
    for engine in [receiver, restored] {
        vacuum(&engine);
        let count = |at| Some(read_all(&engine.snapshot().at(at)?, &whole_ring())?.len());
        assert_eq!([2, 3, 4].map(count), [None, Some(90), Some(70)]);
    }
}

#[test]
fn an_import_keeps_the_history_of_what_it_replays() {
    let (source, receiver) = (loaded(200), empty(3));
    receiver.retain(Some(2));
    let mut import = copy(&source.export(&whole_ring()), &receiver);
    import.apply(vec![(3, write(None, delete(None), &whole_ring()))]).unwrap();
    // Long enough for compaction to take the rows, if it were allowed to.
    std::thread::sleep(Duration::from_millis(200));
    receiver.absorb(import).unwrap();
    let count = |at| Some(read_all(&receiver.snapshot().at(at)?, &whole_ring())?.len());
    assert_eq!([2, 3].map(count), [Some(200), Some(0)]);
}

#[test]
fn only_this_nodes_older_snapshots_count_as_its_oldest() {
    let engine = loaded(1);
    engine.retain(Some(1));
    let own = engine.snapshot();
    let _other = own.at(1).unwrap();
    assert_eq!(own.oldest_snapshot(), None);
    engine.advance(9);
    assert_eq!(engine.snapshot().oldest_snapshot(), Some(2));
    drop(own);
    assert_eq!(engine.snapshot().oldest_snapshot(), None);
}

#[test]
fn a_reset_forgets_all_and_spares_the_last_checkpoint() {
    let (engine, directory) = (loaded(200), tempfile::tempdir().unwrap());
    let before = engine.snapshot();
    let expected = read_all(&before, &whole_ring());
    let manifest = engine.cut().write(directory.path(), Ok).unwrap();

    engine.reset(5, &sixteenth(2));
    assert_eq!(engine.usage(TABLE), None);
    assert_eq!(before.is_outdated(TABLE, vec![None], None), Ok(None));
    let schema = schema(Placement::Hash(vec![KEY]));
    engine.apply(create(&schema).map(|command| (5, command)).into());
    engine.absorb(copy(&loaded(900).export(&sixteenth(1)), &engine)).unwrap();
    assert_eq!(read_all(&engine.snapshot(), &sixteenth(2)), Some(Vec::new()));
    assert_eq!(read_all(&engine.snapshot(), &sixteenth(3)), None);

    // This checkpoint never takes effect.
    engine.cut().write(directory.path(), Ok).unwrap();
    let restored = Engine::restore(options(), directory.path(), &manifest).unwrap();
    assert_eq!(read_all(&restored.snapshot(), &whole_ring()), expected);
}

#[test]
fn a_row_larger_than_a_piece_is_copied_in_pieces_that_never_change() {
    let source = loaded(200);
    let long = Expr::Literal(Value::Text("x".repeat(9 << 20).into()));
    let one = update(Some(compare(KEY, CompareOp::Eq, 5)), NOTE, long);
    apply(&source, write(None, one, &whole_ring())).unwrap();
    let (export, expected) =
        (source.export(&whole_ring()), read_all(&source.snapshot(), &whole_ring()));
    apply(&source, write(None, delete(None), &whole_ring())).unwrap();

    let out_of_turn = [3, 0, 99, 2].map(|index| export.piece(index));
    let pieces: Vec<_> = (0..).map_while(|index| export.piece(index)).collect();
    assert!(out_of_turn == [3, 0, 99, 2].map(|index| pieces.get(index).cloned()));
    assert!(pieces.len() >= 4 && pieces.iter().all(|piece| piece.len() < (4 << 20) + 16));

    let receiver = empty(3);
    receiver.absorb(copy(&export, &receiver)).unwrap();
    assert!(read_all(&receiver.snapshot(), &whole_ring()) == expected);
}

#[test]
fn a_copy_that_is_damaged_short_or_for_another_state_is_refused() {
    let (export, receiver) = (loaded(200).export(&sixteenth(0)), empty(2));
    let [header, rest] = [0, 1].map(|index| export.piece(index).unwrap());
    let complaint = |pieces: &[&[u8]], receiver: &Engine| {
        let mut import = receiver.import();
        let added = pieces.iter().try_for_each(|piece| import.add(piece));
        let error = added.and_then(|()| receiver.absorb(import)).unwrap_err();
        assert_eq!(read_all(&receiver.snapshot(), &sixteenth(0)), None);
        error.to_string()
    };
    let mut damaged = rest.clone();
    damaged[50] ^= 1;
    assert!(complaint(&[&header, &damaged], &receiver).contains("piece 1 of a copy is damaged"));
    assert!(complaint(&[&rest], &receiver).contains("out of turn"));
    assert!(complaint(&[&[]], &receiver).contains("damaged"));
    assert!(complaint(&[&header], &receiver).contains("lacks its last piece"));
    assert!(complaint(&[&header, &rest], &empty(1)).contains("ahead"));

    let commit = Command::Commit { transaction: TransactionId(1) };
    assert!(copy(&export, &receiver).apply(vec![(2, commit)]).is_err());
    apply(&receiver, Command::DropTable { table: TABLE }).unwrap();
    assert!(complaint(&[&header, &rest], &receiver).contains("other tables"));
}
