//! Engines in the parts of a cluster's nodes: who holds what, and what a write's sender does.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;

use crescando_storage::*;
use tempfile::TempDir;

use crate::table::{TABLE, copy, engine, options, returned_keys};

/// A range of the ring that moves as one.
pub struct Segment {
    pub places: RangeInclusive<u64>,
    pub holders: BTreeSet<usize>,
}

/// Ranges that a node is copying, and what it has been told since their export.
struct Fetch {
    ranges: Ranges,
    export: Export,
    backlog: Vec<(Position, Command)>,
}

pub struct Cluster {
    pub schema: Schema,
    pub table: TableId,
    pub engines: Vec<Engine>,
    directories: Vec<TempDir>,
    pub segments: Vec<Segment>,
    /// By receiver.
    fetches: BTreeMap<usize, Fetch>,
    /// How many rows have gone from one group to another by an update.
    pub emigrants: usize,
}

impl Cluster {
    /// The first node holds everything, in segments that begin at `cuts`.
    pub fn new(schema: Schema, nodes: usize, cuts: BTreeSet<u64>) -> Self {
        let lasts = cuts.iter().map(|cut| cut - 1).chain([u64::MAX]);
        let segment =
            |(first, last): (&u64, u64)| Segment { places: *first..=last, holders: [0].into() };
        let held = |node| if node == 0 { whole_ring() } else { Ranges::new() };
        Self {
            engines: (0..nodes).map(|node| engine(&schema, &held(node))).collect(),
            directories: (0..nodes).map(|_| tempfile::tempdir().unwrap()).collect(),
            segments: [&0].into_iter().chain(&cuts).zip(lasts).map(segment).collect(),
            schema,
            table: TABLE,
            fetches: BTreeMap::new(),
            emigrants: 0,
        }
    }

    pub fn ranges(&self, test: impl Fn(&Segment) -> bool) -> Ranges {
        self.segments.iter().filter(|own| test(own)).map(|own| own.places.clone()).collect()
    }

    /// Each replica group's ranges, by its holders and by the nodes that are fetching it.
    fn groups(&self) -> BTreeMap<(BTreeSet<usize>, Vec<usize>), Ranges> {
        let mut groups = BTreeMap::<_, Ranges>::new();
        for Segment { places, holders } in &self.segments {
            let incoming = self.fetches.iter().filter(|(_, fetch)| fetch.ranges.overlaps(places));
            let replicas = (holders.clone(), incoming.map(|(node, _)| *node).collect());
            groups.entry(replicas).or_default().insert(places.clone());
        }
        groups
    }

    pub fn is_fetching(&self, node: usize) -> bool {
        self.fetches.contains_key(&node)
    }

    pub fn start_fetch(&mut self, receiver: usize, source: usize, ranges: Ranges) {
        let export = self.engines[source].export(&ranges);
        self.fetches.insert(receiver, Fetch { ranges, export, backlog: Vec::new() });
    }

    pub fn finish_fetch(&mut self, receiver: usize) {
        let Fetch { ranges, export, backlog } = self.fetches.remove(&receiver).unwrap();
        let mut import = copy(&export, &self.engines[receiver]);
        import.apply(backlog).unwrap();
        self.engines[receiver].absorb(import).unwrap();
        for segment in self.segments.iter_mut().filter(|own| ranges.overlaps(&own.places)) {
            segment.holders.insert(receiver);
        }
    }

    pub fn evict(&mut self, node: usize, ranges: &Ranges) {
        self.engines[node].evict(ranges);
        for segment in self.segments.iter_mut().filter(|own| ranges.overlaps(&own.places)) {
            segment.holders.remove(&node);
        }
    }

    pub fn restart(&mut self, node: usize) {
        let directory = &self.directories[node];
        let manifest = self.engines[node].cut().write(directory.path(), Ok).unwrap();
        self.engines[node] = Engine::restore(options(), directory.path(), &manifest).unwrap();
    }

    pub fn tell_all(&mut self, position: Position, command: &Command) {
        for engine in &self.engines {
            engine.apply(vec![(position, command.clone())]).remove(0).unwrap();
        }
        self.fetches.values_mut().for_each(|fetch| fetch.backlog.push((position, command.clone())));
    }

    /// Does all that a change needs, at one position. `None` if it is blocked. Unless it succeeds,
    /// its statement must be undone.
    pub fn write(
        &mut self,
        position: Position,
        author: Author,
        change: &Change,
        terms: &Terms,
    ) -> Result<Option<Written>> {
        let mut written = self.apply_in_groups(position, author, change, terms)?;
        if let (Change::Replace { versions, .. }, _) | (_, Scope::Versions(versions)) =
            (change, &terms.scope)
            && written.rows as usize + written.pending.len() != versions.len()
        {
            return Err(Error::new(SqlState::SERIALIZATION_FAILURE, "a version has ended"));
        }
        if !written.blockers.is_empty() {
            return Ok(None);
        }
        for Emigrants { ids, rows } in std::mem::take(&mut written.emigrants) {
            let (count, arrive) = (ids.len(), Change::Arrive { ids, rows });
            let arrived = self.apply_in_groups(position, author, &arrive, &Terms::default())?;
            if !arrived.blockers.is_empty() {
                return Ok(None);
            }
            assert_eq!(arrived.rows as usize, count);
            written.unchecked.extend(arrived.unchecked);
            self.emigrants += count;
        }
        for keys in &written.unchecked {
            let mut holders = Vec::new();
            for ((nodes, _), ranges) in self.groups() {
                let snapshot = self.engines[*nodes.last().unwrap()].snapshot();
                holders.extend(snapshot.probe(self.table, keys, Some(&ranges))?.unwrap());
            }
            if keys.judge(&self.schema, author.transaction, holders)? != Ruling::Free {
                return Ok(None);
            }
        }
        Ok(Some(written))
    }

    /// Checks that each group's replicas agree, and adds up the groups.
    fn apply_in_groups(
        &mut self,
        position: Position,
        author: Author,
        change: &Change,
        terms: &Terms,
    ) -> Result<Written> {
        let mut outcomes = Vec::new();
        for ((holders, incoming), ranges) in self.groups() {
            let (table, change, terms) = (self.table, change.clone(), terms.clone());
            let group = Some(ranges.into());
            let task =
                (position, Command::Write { table, author: Some(author), change, terms, group });
            for node in incoming {
                self.fetches.get_mut(&node).unwrap().backlog.push(task.clone());
            }
            let apply = |node: &usize| self.engines[*node].apply(vec![task.clone()]).remove(0);
            let replicas: Vec<_> = holders.iter().map(apply).collect();
            assert!(replicas.iter().all(|own| summary(own) == summary(&replicas[0])), "{task:?}");
            let sent = postcard::to_extend(&replicas[0], Vec::new()).unwrap();
            outcomes.push(postcard::from_bytes::<Result<Written>>(&sent).unwrap());
        }
        outcomes.into_iter().collect::<Result<_>>().map(Written::merge)
    }
}

/// All of an outcome that does not depend on the order in which an engine stores its rows.
fn summary(outcome: &Result<Written>) -> Option<impl PartialEq> {
    let Ok(written @ Written { rows, blockers, pending, emigrants, unchecked, .. }) = outcome
    else {
        return None;
    };
    let emigrants: BTreeSet<_> = emigrants.iter().flat_map(|piece| &piece.ids).collect();
    let unchecked: Vec<_> = unchecked.iter().map(|keys| (&keys.index, keys.rows.len())).collect();
    let returned = BTreeSet::from_iter(returned_keys(written));
    Some((rows, blockers, pending, emigrants, unchecked, returned))
}
