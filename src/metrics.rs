//! A node's figures in Prometheus's text format.

use std::fmt::Display;

use crescando_table::{BUCKETS, Database, FIRST_BUCKET, NodeState};

pub async fn of(database: &Database) -> String {
    let (activity, (own, states)) = (database.meter().read(), database.own_status().await);
    let mut text = String::new();
    let mut add = |name: &str, kind: &str, help: &str, samples: Vec<(String, String)>| {
        text += &format!("# HELP crescando_{name} {help}\n# TYPE crescando_{name} {kind}\n");
        text.extend(
            samples.iter().map(|(suffix, value)| format!("crescando_{name}{suffix} {value}\n")),
        );
    };

    let bucket = |index: usize| {
        let bound =
            (index + 1 < BUCKETS).then(|| (FIRST_BUCKET * (1 << index)).as_secs_f64().to_string());
        sample(
            format!("_bucket{{le=\"{}\"}}", bound.as_deref().unwrap_or("+Inf")),
            activity.latencies[..=index].iter().sum::<u64>(),
        )
    };
    let totals =
        [sample("_sum", activity.time.as_secs_f64()), sample("_count", activity.statements())];
    add(
        "statement_seconds",
        "histogram",
        "How long statements took.",
        (0..BUCKETS).map(bucket).chain(totals).collect(),
    );
    let named = ["standby", "joining", "active", "suspected"].into_iter();
    let named = named.zip([
        NodeState::Standby,
        NodeState::Joining,
        NodeState::Active,
        NodeState::Suspected,
    ]);
    let count = |(name, state)| {
        sample(format!("{{state=\"{name}\"}}"), states.iter().filter(|it| **it == state).count())
    };
    add(
        "nodes",
        "gauge",
        "The cluster's members, as this node knows them.",
        named.map(count).collect(),
    );

    for (name, kind, help, value) in [
        (
            "failed_statements_total",
            "counter",
            "Statements that ended with an error.",
            Some(activity.failed),
        ),
        (
            "scans_total",
            "counter",
            "Times that a read went round a scan thread's chunks.",
            Some(activity.scans),
        ),
        (
            "scan_company_total",
            "counter",
            "The reads that shared each such cycle, summed.",
            Some(activity.company),
        ),
        (
            "resident_bytes",
            "gauge",
            "The memory that counts against --memory-limit.",
            activity.resident_bytes,
        ),
        (
            "rows",
            "gauge",
            "The live rows that this node holds.",
            own.as_ref().and_then(|it| it.rows),
        ),
        ("table_bytes", "gauge", "Their memory.", own.as_ref().and_then(|it| it.bytes)),
        (
            "is_leader",
            "gauge",
            "Whether this node leads the log.",
            own.as_ref().map(|it| it.is_leader.into()),
        ),
        (
            "log_position",
            "gauge",
            "How far this node has applied the log.",
            database.position().ok(),
        ),
    ] {
        add(name, kind, help, value.map(|value| sample("", value)).into_iter().collect());
    }
    text
}

fn sample(suffix: impl Into<String>, value: impl Display) -> (String, String) {
    (suffix.into(), value.to_string())
}
