//! Tests of the policy crate through its public API, against a real Redis where one is involved.

mod authenticator;
mod limiter;
mod tokens;
mod usage;
mod usage_reports;

use housegate_policy::Address;
use housegate_tests::Redis;
use prometheus::Registry;
use tokio::task::JoinHandle;

const ALICE: Address = Address::from_bytes([0xa1; 20]);
const BOB: Address = Address::from_bytes([0xb0; 20]);

fn client_of(redis: &Redis) -> redis::Client {
    redis::Client::open(format!("redis://{}", redis.address())).unwrap()
}

/// The value of the counter or gauge `name`, with this `outcome` if it has one.
fn metric(registry: &Registry, name: &str, outcome: Option<&str>) -> u64 {
    let text = prometheus::TextEncoder::new().encode_to_string(&registry.gather()).unwrap();
    let labels = outcome.map(|outcome| format!("{{outcome=\"{outcome}\"}}")).unwrap_or_default();
    let prefix = format!("{name}{labels} ");
    text.lines().find_map(|line| line.strip_prefix(&prefix)).expect("the metric exists").parse().unwrap()
}

/// A background loop that ends with the test, or when it is dropped.
struct Background(JoinHandle<()>);

impl Background {
    fn spawn(work: impl Future<Output = ()> + Send + 'static) -> Self {
        Self(tokio::spawn(work))
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.abort();
    }
}
