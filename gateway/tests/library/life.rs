//! Starting and stopping: what a gateway holds while it runs, and that it holds nothing afterwards.

use std::future::pending;
use std::net::{TcpListener, UdpSocket};
use std::process::Command;
use std::time::Duration;
use std::{env, fs};

use housegate::Error;
use housegate_tests::{
    ADMIN_TOKEN, Client, Login, Redis, eventually, free_address, http_request, node_config,
};
use serde_json::json;
use tokio::sync::oneshot;

use crate::{Running, builder, example, upstream};

/// Gives a child process the addresses of ClickHouse and Redis.
const SERVERS_VARIABLE: &str = "LIBRARY_TEST_SERVERS";

/// Threads and descriptors can only be counted in a process that runs no other test, so this starts one.
#[test]
fn two_gateways_run_twice_and_release_every_port_thread_and_descriptor() {
    let Ok(servers) = env::var(SERVERS_VARIABLE) else {
        let redis = Redis::start();
        let child = Command::new(env::current_exe().unwrap())
            .args(["--exact", std::thread::current().name().unwrap()])
            .env(SERVERS_VARIABLE, format!("{} {}", upstream(), redis.address()))
            .output()
            .unwrap();
        let printed = String::from_utf8_lossy(&child.stdout);
        return assert!(child.status.success() && printed.contains("1 passed"), "{printed}");
    };
    let (clickhouse, redis) = servers.split_once(' ').unwrap();
    // The runtime's own pool for blocking calls would keep an idle thread for ten seconds.
    let mut runtime = tokio::runtime::Builder::new_multi_thread();
    let runtime = runtime.thread_keep_alive(Duration::from_millis(10)).enable_all().build().unwrap();
    runtime.block_on(run_twice(clickhouse, redis));
}

async fn run_twice(clickhouse: &str, redis: &str) {
    let ports = [(); 2].map(|()| [(); 4].map(|()| free_address()));
    let count = |what| fs::read_dir(format!("/proc/self/{what}")).unwrap().count();
    let before = (count("task"), count("fd"));
    let gateways = [0, 1].map(|index| {
        let ([listen, internal, metrics, gossip], other) = (ports[index], ports[1 - index][3]);
        let membership = &node_config(&format!("node{index}"), 0, gossip, &[other])["membership"];
        let keys = json!({
            "listen": listen, "internal_listen": internal, "metrics_listen": metrics, "membership": membership,
            "upstream": clickhouse, "indexer_id": index + 1, "admin": { "token": ADMIN_TOKEN },
            "network_state": { "source": redis }, "concurrency_limit": { "enabled": true, "redis_addr": redis },
        });
        builder(keys).build().unwrap()
    });
    assert_eq!((count("task"), count("fd")), before);

    for _ in 0..2 {
        let (first, second) = tokio::join!(Running::start(&gateways[0]), Running::start(&gateways[1]));
        assert_eq!(gateways[0].local_addr(), Some(ports[0][0]));
        assert!(matches!(gateways[0].run(pending()).await, Err(Error::AlreadyRunning)));
        for running in [&first, &second, &second] {
            assert_eq!(running.value("SELECT 1").unwrap(), "1");
        }
        for ([_, _, metrics, _], queries) in ports.into_iter().zip(1..) {
            let page = http_request(metrics, "GET", "/metrics", &[], &[]).unwrap().body;
            assert!(
                page.contains(&format!("clickhouse_proxy_queries_forwarded_total {queries}\n")),
                "{page}"
            );
        }
        first.stop().await;
        assert_eq!(second.value("SELECT 2").unwrap(), "2");
        second.stop().await;

        assert_eq!(gateways[0].local_addr(), None);
        for address in ports.concat() {
            drop((TcpListener::bind(address).unwrap(), UdpSocket::bind(address).unwrap()));
        }
        eventually("all threads and descriptors are gone", || (count("task"), count("fd")) == before);
    }
}

#[tokio::test(flavor = "multi_thread", worker_threads = 1)]
async fn a_failed_start_names_the_port_and_a_dropped_run_frees_it() {
    let listen = free_address();
    let [first, second] =
        [(); 2].map(|()| builder(json!({ "listen": listen, "upstream": upstream() })).build().unwrap());
    let running = Running::start(&first).await;
    let error = second.run(pending()).await.unwrap_err().to_string();
    assert!(error.contains(&listen.to_string()), "{error}");

    assert_eq!(running.value("SELECT 1").unwrap(), "1");
    running.task.abort();
    eventually("the port is free", || TcpListener::bind(listen).is_ok());
}

#[tokio::test]
async fn the_example_serves_on_a_listener_that_stays_the_callers() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    for _ in 0..2 {
        let (is_working, has_finished) = oneshot::channel::<()>();
        let client = std::thread::spawn(move || {
            let _until_the_end = is_working;
            let mut client = Client::connect(address, &Login::default()).unwrap();
            ["SELECT 1", "SELECT 2"].map(|sql| client.value(sql).unwrap())
        });
        let billed = example::serve(upstream(), &listener, async { drop(has_finished.await) }).await.unwrap();
        assert_eq!((client.join().unwrap(), billed), (["1", "2"].map(String::from), 2));
    }
}
