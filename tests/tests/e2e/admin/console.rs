//! The web console, in headless Chromium.

use housegate_tests::{ADMIN_TOKEN, Cluster, python, unique_name};

use super::support::{ENDLESS, begin};
use crate::support::{assert_ours, connect_to};

const MARKUP: &str = r#"<img src=x onerror="document.title='run'"><b>bold</b>"#;

#[test]
fn the_console_shows_markup_as_text_and_its_kill_button_works() {
    let cluster = Cluster::shared();
    let database = format!("<i>{}</i>", unique_name("0"));
    cluster.clickhouse_b.sql(&format!("CREATE DATABASE `{database}`"));
    cluster.b.wait_database(&database);
    let mut client = connect_to(cluster.b.address(), &database);
    let sql = format!("/* {MARKUP} */ {ENDLESS}");
    begin(&cluster.b, &mut client, &sql, "running");

    let url = format!("http://{}/console", cluster.c.metrics_address());
    python("console.py", [&url, ADMIN_TOKEN, &database, &sql]);
    assert_ours(&client.finish().unwrap_err(), 394, "administrator");
    assert_eq!(client.value("SELECT 1").unwrap(), "1");
}
