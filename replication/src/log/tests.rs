//! The log store against a model, and under every kind of damage.

use std::fs;
use std::path::{Path, PathBuf};

use openraft::Membership;
use openraft::type_config::TypeConfigExt;
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use tempfile::TempDir;

use super::segment::SEAL_BYTES;
use super::*;
use crate::Incarnation;
use crate::consensus::types::log_id;
use crate::ecast::Submission;
use crate::file::{DirectoryId, Framed};
use crate::store::Checkpoint;

const ID: DirectoryId = DirectoryId(7);

fn new_log() -> TempDir {
    let dir = tempfile::tempdir().unwrap();
    create(dir.path(), ID).unwrap();
    dir
}

fn empty_spare(dir: &Path) -> Arc<Spare> {
    Arc::new(Spare::new(dir.join("spare"), 0))
}

fn open_log(dir: &Path, segment_bytes: u64) -> Log {
    Log::open(Checked::read(dir, ID).unwrap(), segment_bytes, empty_spare(dir), &Stop::default())
        .unwrap()
}

fn open_files(dir: &Path, segment_bytes: u64) -> Files {
    Files::open(Checked::read(dir, ID).unwrap(), segment_bytes, empty_spare(dir)).unwrap()
}

fn entry(term: u64, index: u64, message: Vec<u8>) -> LogEntry {
    let (sender, message) = (Incarnation(term), message.into());
    let submission =
        Submission { sender, sequence: index, after: index, is_control: false, message };
    let payload = EntryPayload::Normal(submission);
    LogEntry { log_id: log_id(term, index), payload }
}

/// One to three entries from `first` on. Some are all zeros, as unwritten sectors are.
fn group(rng: &mut StdRng, term: u64, first: u64) -> Vec<LogEntry> {
    let positions = first..first + rng.random_range(1..=3);
    let mut message = || {
        let mask = if rng.random_bool(0.3) { 0 } else { 255 };
        (0..rng.random_range(0..40)).map(|_| rng.random::<u8>() & mask).collect()
    };
    positions.map(|index| entry(term, index, message())).collect()
}

async fn read_all(dir: &Path) -> Vec<LogEntry> {
    let mut log = open_log(dir, 400);
    log.try_get_log_entries(..).await.unwrap()
}

#[tokio::test]
async fn appends_truncations_purges_and_restarts_match_a_model() {
    for seed in 0..8 {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), new_log());
        let (mut model, mut purged, mut term) = (Vec::<LogEntry>::new(), None, 1);
        for _ in 0..4 {
            let mut log = open_log(dir.path(), 300);
            for _ in 0..12 {
                let last = model.last().map(|entry| entry.log_id).or(purged);
                assert_eq!(log.get_log_state().await.unwrap().last_log_id, last, "seed {seed}");
                assert_eq!(log.try_get_log_entries(..).await.unwrap(), model, "seed {seed}");
                let keep = rng.random_range(0..=model.len());
                let boundary = model[..keep].last().map(|entry| entry.log_id).or(purged);
                match (rng.random_range(0..8), boundary) {
                    (0, _) => {
                        log.truncate_after(boundary).await.unwrap();
                        model.truncate(keep);
                        term += 1;
                    }
                    (1, Some(boundary)) => {
                        log.purge(boundary).await.unwrap();
                        model.drain(..keep);
                        purged = Some(boundary);
                    }
                    (2, Some(boundary)) => log.release(boundary.index, 0),
                    _ => {
                        let entries = group(&mut rng, term, last.next_index());
                        model.extend(entries.clone());
                        log.append(entries, IOFlushed::noop()).await.unwrap();
                    }
                }
            }
        }
        assert_eq!(read_all(dir.path()).await, model, "seed {seed}");
    }
}

#[tokio::test]
async fn delivered_entries_leave_memory_and_purged_ones_leave_the_disk() {
    let dir = new_log();
    let mut log = open_log(dir.path(), 200);
    for index in 0..10 {
        let (signal, flushed) = Types::oneshot();
        let signal = IOFlushed::signal(signal);
        log.append([entry(1, index, vec![1; 100])], signal).await.unwrap();
        flushed.await.unwrap().unwrap();
    }
    log.release(7, 5 * cost(&[1; 100]));
    assert_eq!(log.tail.lock().entries.len(), 5);
    log.release(7, 0);
    assert_eq!(log.tail.lock().entries.len(), 2);
    assert_eq!(segment_files(dir.path()).len(), 10);
    log.purge(log_id(1, 6)).await.unwrap();
    drop(log);
    assert_eq!(segment_files(dir.path()).len(), 3);
}

#[tokio::test]
async fn a_follower_is_sent_a_bounded_run_and_nothing_of_what_is_gone() {
    let dir = new_log();
    let mut log = open_log(dir.path(), 200);
    let sizes = [1, 3 << 20, 3 << 20, 5 << 20, 1];
    let entries = (0..).zip(sizes).map(|(index, bytes)| entry(1, index, vec![1; bytes]));
    log.append(entries, IOFlushed::noop()).await.unwrap();
    let mut count = async |start| log.limited_get_log_entries(start, 5).await.unwrap().len();
    assert_eq!([count(0).await, count(2).await, count(3).await], [2, 1, 1]);
    log.purge(log_id(1, 0)).await.unwrap();
    log.truncate_after(Some(log_id(1, 2))).await.unwrap();
    let mut count = async |start| log.limited_get_log_entries(start, 5).await.unwrap().len();
    assert_eq!([count(0).await, count(2).await, count(3).await], [0, 1, 0]);
}

#[tokio::test]
async fn the_log_goes_on_past_a_snapshot_though_its_purge_could_begin_no_segment() {
    let dir = new_log();
    let mut files = open_files(dir.path(), 600);
    files.append(&[entry(1, 0, vec![1])]).unwrap();
    let obstacle = dir.path().join("0000000000000002.log.tmp");
    fs::create_dir(&obstacle).unwrap();
    files.purge(log_id(2, 9)).unwrap();
    fs::remove_dir(obstacle).unwrap();
    files.append(&[entry(2, 10, vec![2])]).unwrap();
    assert_eq!(read_all(dir.path()).await, [entry(2, 10, vec![2])]);
}

#[test]
fn no_entry_takes_more_than_is_promised_for_it() {
    let (largest, mut record) = (entry(u64::MAX, u64::MAX, vec![0; 1 << 21]), Vec::new());
    segment::encode(&largest, &mut record);
    assert!((record.len() + SEAL_BYTES) as u64 <= cost(&vec![0; 1 << 21]));
}

fn segment_files(dir: &Path) -> Vec<PathBuf> {
    let mut files = crate::file::list(dir).unwrap();
    files.retain(|path| path.extension().is_some_and(|extension| extension == "log"));
    files.sort();
    files
}

/// A log of several segments, as a kill leaves it.
struct Sample {
    dir: TempDir,
    entries: Vec<LogEntry>,
    /// The last segment, and the bytes and entries of its last group.
    active: PathBuf,
    last_group: Range<usize>,
    last_entries: usize,
}

impl Sample {
    fn new(seed: u64) -> Self {
        let (mut rng, dir) = (StdRng::seed_from_u64(seed), new_log());
        let mut files = open_files(dir.path(), 600);
        let (mut entries, mut start) = (Vec::new(), 0);
        loop {
            let before = segment_files(dir.path()).len();
            let group = group(&mut rng, 1, entries.len() as u64);
            files.append(&group).unwrap();
            entries.extend(group.clone());
            let mut segments = segment_files(dir.path());
            let count = segments.len();
            let active = segments.pop().unwrap();
            let end = segment::scan(&active, ID, None).unwrap().index.end as usize;
            if count >= 3 && count == before {
                let last_group = start..end - SEAL_BYTES;
                return Self { dir, entries, active, last_group, last_entries: group.len() };
            }
            start = end;
        }
    }

    /// How many entries a check finds with `path` holding `bytes`, or `None` if it refuses.
    fn check_with(&self, path: &Path, bytes: &[u8]) -> Option<usize> {
        let original = fs::read(path).unwrap();
        // Written in place, since truncating a file to nothing makes some systems flush it.
        let write = |bytes: &[u8]| {
            let mut file = fs::File::options().write(true).open(path).unwrap();
            io::Write::write_all(&mut file, bytes).unwrap();
            file.set_len(bytes.len() as u64).unwrap();
        };
        write(bytes);
        let result = Checked::read(self.dir.path(), ID);
        write(&original);
        match result {
            Ok(checked) => Some(checked.last.next_index() as usize),
            Err(error) => {
                assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
                None
            }
        }
    }
}

#[test]
fn any_flipped_bit_up_to_the_last_seal_is_refused_and_any_other_loses_nothing() {
    for seed in 0..3 {
        let (sample, mut rng) = (Sample::new(seed), StdRng::seed_from_u64(seed));
        for path in crate::file::list(sample.dir.path()).unwrap() {
            let original = fs::read(&path).unwrap();
            for offset in 0..original.len() {
                let mut bytes = original.clone();
                bytes[offset] ^= 1 << rng.random_range(0..8);
                let is_harmless = path == sample.active && offset >= sample.last_group.end;
                let expected = is_harmless.then_some(sample.entries.len());
                assert_eq!(sample.check_with(&path, &bytes), expected, "{path:?} at {offset}");
            }
        }
    }
}

#[test]
fn fuzzed_segments() {
    let sample = Sample::new(1);
    crescando_fuzz::fuzz(2000, vec![fs::read(&sample.active).unwrap()], |bytes| {
        let found = sample.check_with(&sample.active, bytes);
        assert!(found.is_none_or(|count| count <= sample.entries.len()));
        found.is_some()
    });
}

#[test]
fn a_file_cut_anywhere_is_refused_unless_it_lost_only_zeros() {
    for seed in 0..3 {
        let sample = Sample::new(seed);
        for path in crate::file::list(sample.dir.path()).unwrap() {
            let original = fs::read(&path).unwrap();
            for length in 0..original.len() {
                let is_harmless =
                    path == sample.active && length >= sample.last_group.end + 2 * SEAL_BYTES;
                let expected = is_harmless.then_some(sample.entries.len());
                let found = sample.check_with(&path, &original[..length]);
                assert_eq!(found, expected, "{path:?} cut to {length}");
            }
        }
    }
}

#[test]
fn a_write_torn_anywhere_loses_only_its_own_group() {
    for seed in 0..10 {
        let (sample, mut rng) = (Sample::new(seed), StdRng::seed_from_u64(seed));
        let Range { start, end } = sample.last_group;
        let mut unsealed = fs::read(&sample.active).unwrap();
        unsealed[end..].fill(0);
        assert_eq!(sample.check_with(&sample.active, &unsealed), Some(sample.entries.len()));
        let allowed = sample.entries.len() - sample.last_entries..=sample.entries.len();
        // The seal before the group is as little synced as the group is.
        for tear in start - SEAL_BYTES..end {
            // A kill leaves a prefix, and a power loss may leave later parts too.
            for hole_end in [end, rng.random_range(tear..end)] {
                let mut bytes = unsealed.clone();
                bytes[tear..hole_end].fill(0);
                let found = sample.check_with(&sample.active, &bytes);
                assert!(found.is_some_and(|count| allowed.contains(&count)), "{seed}: {tear}");
            }
        }
    }
}

#[tokio::test]
async fn the_log_goes_on_after_a_torn_tail() {
    let mut sample = Sample::new(0);
    let mut bytes = fs::read(&sample.active).unwrap();
    bytes[sample.last_group.start + 9..].fill(0);
    fs::write(&sample.active, bytes).unwrap();
    sample.entries.truncate(sample.entries.len() - sample.last_entries);

    let next = entry(2, sample.entries.len() as u64, vec![5; 1000]);
    let mut files = open_files(sample.dir.path(), 600);
    files.append(std::slice::from_ref(&next)).unwrap();
    sample.entries.push(next);
    assert_eq!(read_all(sample.dir.path()).await, sample.entries);
}

#[test]
fn a_missing_swapped_or_foreign_segment_is_refused() {
    // The twin has the same entries, numbers and directory id.
    let (sample, twin) = (Sample::new(1), Sample::new(1));
    let segments = segment_files(sample.dir.path());
    for (i, path) in segments.iter().enumerate() {
        let neighbour = &segments[(i + 1) % segments.len()];
        for other in [neighbour, &twin.dir.path().join(path.file_name().unwrap())] {
            assert_eq!(sample.check_with(path, &fs::read(other).unwrap()), None);
        }
        let aside = path.with_extension("aside");
        fs::rename(path, &aside).unwrap();
        let error = Checked::read(sample.dir.path(), ID).err().unwrap();
        assert!(error.to_string().contains(path.to_str().unwrap()), "{error}");
        fs::rename(aside, path).unwrap();
    }
}

#[test]
fn a_state_file_older_than_the_segments_is_refused() {
    let dir = new_log();
    let mut files = open_files(dir.path(), 200);
    files.append(&[entry(1, 0, vec![1; 100])]).unwrap();
    let state = dir.path().join("state");
    let old = fs::read(&state).unwrap();
    files.append(&[entry(1, 1, vec![1; 100])]).unwrap();
    fs::write(&state, old).unwrap();
    assert!(Checked::read(dir.path(), ID).is_err());
}

#[test]
fn the_format_has_not_changed() {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let record = |entry: LogEntry| {
        let mut bytes = Vec::new();
        segment::encode(&entry, &mut bytes);
        hex(&bytes)
    };
    let membership = Membership::new_with_defaults(vec![[1].into()], []);
    let checkpoint = Some(Checkpoint { position: 3, replica: "r".into(), manifest: "m".into() });
    let found = [
        record(entry(2, 300, b"hi".to_vec())),
        record(LogEntry { log_id: log_id(2, 3), payload: EntryPayload::Blank }),
        record(LogEntry { log_id: log_id(0, 0), payload: EntryPayload::Membership(membership) }),
        hex(&postcard::to_stdvec(&Vote::new_committed(2, 1)).unwrap()),
        hex(&segment::Header { number: 1, salt: 2, capacity: 3 }.frame(ID)),
        hex(&checkpoint.frame(ID)),
    ];
    let expected = [
        "0d000000266904bb02ac020102ac02ac0200026869",
        "030000004e422d84020300",
        "08000000af3413da0000020101010101",
        "02010101",
        "43524553434c4f470200000007000000000000000300000000000000010203d0b1a623",
        "4352455343434b50020000000700000000000000060000000000000001030172016d51bfc808",
    ];
    assert_eq!(found, expected);
}
