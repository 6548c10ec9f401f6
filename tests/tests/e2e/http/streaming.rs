//! Nothing waits for its end before it moves on: progress, results, uploads, and errors in their middle.

use housegate_tests::{Direction, Ending, unique_name};

use super::*;

fn with_progress(call: Call) -> Call {
    call.param("send_progress_in_http_headers", "1")
        .param("http_headers_progress_interval_ms", "1")
        .param("interactive_delay", "1")
}

#[test]
fn progress_arrives_while_the_query_runs() {
    on_each_route(|address, server, database| {
        let id = unique_name("progress");
        let mut client =
            begin(address, with_progress(Call::post(ENDLESS)).param("database", database), &id, &[server]);
        assert_eq!(client.line().unwrap(), "HTTP/1.1 200 OK");
        let mut seen = 0;
        while seen < 3 {
            seen += usize::from(client.line().unwrap().starts_with("X-ClickHouse-Progress: {"));
        }
        server.sql(&format!("KILL QUERY WHERE query_id = '{id}' SYNC"));
    });
}

#[test]
fn a_first_row_arrives_though_nothing_follows_it() {
    on_each_route(|address, server, database| {
        let id = unique_name("first");
        let call = Call::post("SELECT 'row' FROM system.numbers WHERE toString(number + sleep(0.2)) = '0'")
            .param("database", database)
            .param("http_response_buffer_size", "1")
            .param("default_format", "RawBLOB")
            .param("max_block_size", "1")
            .param("output_format_parallel_formatting", "0");
        let mut client = begin(address, call, &id, &[server]);
        assert_eq!(client.head().unwrap().status, 200);
        let (_size, content) = (client.line().unwrap(), client.line().unwrap());
        assert!(content.starts_with('r'), "{content}");
        server.sql(&format!("KILL QUERY WHERE query_id = '{id}' SYNC"));
    });
}

#[test]
fn headers_survive_thousands_of_progress_lines() {
    let sql = "SELECT sum(sleepEachRow(0.001)) FROM numbers(2500) SETTINGS max_block_size = 1";
    let reply =
        with_progress(Call::post(sql)).param("wait_end_of_query", "1").at(Gateway::shared().http_address());
    assert_eq!(reply.ok(), "0");
    assert!(reply.headers.iter().filter(|(name, _)| name == "X-ClickHouse-Progress").count() > 2000);
    assert!(reply.header("X-ClickHouse-Summary").unwrap().contains(r#""read_rows":"2500""#));
}

#[test]
fn a_late_error_keeps_its_marker_and_cuts_the_stream() {
    on_each_route(|address, _, database| {
        let reply = Call::post("SELECT throwIf(number = 3000000, 'late') FROM system.numbers")
            .param("database", database)
            .at(address);
        let tag = reply.header("X-ClickHouse-Exception-Tag").unwrap();
        assert!(reply.status == 200 && !reply.is_whole);
        assert!(reply.text().contains(&format!("__exception__\r\n{tag}\r\nCode: 395.")));
        assert!(reply.body.ends_with(format!("{tag}\r\n__exception__\r\n").as_bytes()));
    });
}

#[test]
fn a_result_that_loses_its_server_never_looks_whole() {
    let (gateway, relay) = behind_relay(json!({}));
    let sql = "SELECT number FROM numbers(3000000)";
    for ending in [Ending::Fin, Ending::Reset] {
        relay.cut_after_bytes(Direction::ToClient, 3_000_000, ending);
        let reply = Call::post(sql).at(gateway.http_address());
        assert!(reply.status == 200 && !reply.is_whole);

        // With no chunks to tell by, a client learns of it from a marked exception or from a reset.
        relay.cut_after_bytes(Direction::ToClient, 3_000_000, ending);
        let mut client = HttpClient::connect(gateway.http_address()).unwrap();
        client.send_raw(Call::get(sql).head().replace("HTTP/1.1", "HTTP/1.0").as_bytes()).unwrap();
        let reply = client.reply().unwrap();
        assert!(!reply.is_whole || reply.text().contains("Code: 210. DB::Exception: House Gate"));
    }
    assert_eq!(relay.cuts(), 4);
}

#[test]
fn a_cut_upload_inserts_nothing() {
    on_each_route(|address, server, database| {
        server.sql(&format!("CREATE TABLE {database}.t (n UInt64) ENGINE = MergeTree ORDER BY n"));
        let rows = "1234567\n".repeat(300_000);
        let insert = Call::post("")
            .param("query", "INSERT INTO t FORMAT TSV")
            .param("database", database)
            .param("async_insert", "0");
        for (header, value, body) in [
            ("Transfer-Encoding", "chunked", format!("{:x}\r\n{rows}\r\n", rows.len())),
            ("Content-Length", "9000000", rows.clone()),
        ] {
            let id = unique_name("cut");
            let call = Call { body: body.into(), ..insert.clone().header(header, value) };
            drop(begin(address, call, &id, &[server]));
            eventually("the insert has ended", || running(&[server], &id) == 0);
        }
        assert_eq!(server.sql(&format!("SELECT count() FROM {database}.t")), "0");
    });
}

#[test]
fn a_client_that_goes_away_stops_its_query() {
    let cluster = Cluster::shared();
    let database = cluster.create_database(&cluster.clickhouse_b, "gone");
    for gateway in [&cluster.b, &cluster.a] {
        let (id, servers) = (unique_name("gone"), [&cluster.clickhouse_b]);
        drop(begin(gateway.http_address(), Call::post(ENDLESS).param("database", &database), &id, &servers));
        eventually("the query has stopped", || running(&servers, &id) == 0);
    }
}

/// The server sees another port than ours, and the query is too young to be known by its age.
#[test]
fn a_query_without_an_id_is_stopped_behind_a_proxy_too() {
    let ((gateway, _relay), mark) = (behind_relay(json!({})), unique_name("nameless") + "_");
    let sql =
        format!("SELECT count() FROM system.processes WHERE query LIKE '%{mark}%' AND query_id != queryID()");
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    client.send(&Call::post(format!("{ENDLESS} -- {mark}"))).unwrap();
    eventually("the query runs", || ClickHouse::shared().sql(&sql) == "1");
    drop(client);
    eventually("the query has stopped", || ClickHouse::shared().sql(&sql) == "0");
}

#[test]
fn an_upload_waits_for_a_server_that_does_not_read() {
    let (gateway, relay) = behind_relay(json!({}));
    let call = Call::post("").param("query", "INSERT INTO FUNCTION null('s String') FORMAT LineAsString");
    let mut client = HttpClient::connect(gateway.http_address()).unwrap();
    relay.stall();
    client.send(&call.header("Content-Length", &(256 << 20).to_string())).unwrap();
    client.socket().set_write_timeout(Some(std::time::Duration::from_secs(1))).unwrap();
    let mebibyte = vec![b'\n'; 1 << 20];
    let taken = (0..256).take_while(|_| client.send_raw(&mebibyte).is_ok()).count();
    assert!(taken < 64, "the gateway took {taken} MiB");
}

#[test]
fn requests_may_follow_each_other_without_a_pause() {
    let mut client = HttpClient::connect(Gateway::shared().http_address()).unwrap();
    let calls = [Call::post("SELECT 1"), Call::post("SELEC"), Call::get("SELECT 3")];
    client.send_raw(&calls.map(|call| [call.head().into_bytes(), call.body].concat()).concat()).unwrap();
    assert_eq!([(); 3].map(|()| client.reply().unwrap().status), [200, 400, 200]);
}
