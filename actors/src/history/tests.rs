use super::*;

fn ended(sql: &[u8], code: Option<i32>) -> Ended<'_> {
    Ended {
        kind: SessionKind::Client,
        client: ([127, 0, 0, 1], 1).into(),
        principal: None,
        user: "ada",
        database: "sales",
        upstream: None,
        id: b"",
        sql,
        took: Duration::from_millis(10),
        code,
        error: None,
    }
}

#[test]
fn the_rings_are_bounded_and_a_failure_outlasts_many_successes() {
    let (history, huge) = (History::default(), "SELECT 1 ".repeat(100_000));
    history.record(&ended(b"SELECT broken", Some(47)));
    (0..2 * KEPT_QUERIES).for_each(|_| history.record(&ended(huge.as_bytes(), None)));

    let filter = QueryFilter { limit: usize::MAX, ..QueryFilter::default() };
    let all = history.queries("a", &filter);
    assert_eq!(all.len(), KEPT_QUERIES);
    assert!(all.iter().all(|record| record.query.ends_with('…') && record.database == "sales"));
    assert!(history.0.lock().queries.held_bytes() < KEPT_QUERIES * 4096);
    let failed = history.queries("a", &QueryFilter { only_failed: true, ..filter });
    assert_eq!(failed.iter().map(|record| &*record.query).collect::<Vec<_>>(), ["SELECT broken"]);
}

#[test]
fn a_password_stays_hidden_wherever_the_cut_falls() {
    let history = History::default();
    for padding in 960..1030 {
        let sql = format!("CREATE USER {} u IDENTIFIED BY 'ZZZZZZZZ'", " ".repeat(padding));
        history.record(&ended(sql.as_bytes(), None));
    }
    let records = history.queries("a", &QueryFilter { limit: 100, ..QueryFilter::default() });
    assert!(records.len() == 70 && records.iter().all(|record| !record.query.contains('Z')));
}

#[test]
fn traffic_counts_a_query_once_and_shows_quiet_seconds() {
    let mut traffic = Traffic::default();
    traffic.count(1000, &ended(b"", None));
    traffic.count(1002, &ended(b"", Some(47)));
    traffic.count(1002, &Ended { kind: SessionKind::Forwarded, ..ended(b"", Some(47)) });
    traffic.count(1003, &ended(b"", None));
    let counts = |second: &TrafficSecond| (second.time, second.queries, second.errors, second.forwarded);
    let seconds: Vec<_> = traffic.before(1003, 3).iter().map(counts).collect();
    assert_eq!(seconds, [(1000, 1, 0, 0), (1001, 0, 0, 0), (1002, 1, 1, 1)]);
}

#[test]
fn quantiles_are_close_and_never_too_low() {
    let mut latencies = Latencies::default();
    assert_eq!(latencies.quantile(0.5), None);
    (1..=1000).for_each(|millis| latencies.count(millis * 1000));
    for share in [0.5, 0.99, 1.0] {
        let seconds = latencies.quantile(share).unwrap();
        assert!((share..=share * 1.125).contains(&seconds), "{share}: {seconds}");
    }
}
