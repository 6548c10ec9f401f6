//! Turns a configured Redis address into a client.

use super::NetworkStateError;
use crate::SourceAddress;

/// A client for `host:port`, or for a `redis://` or `rediss://` URL with login and database. No I/O.
pub fn redis_client(address: &str) -> Result<redis::Client, NetworkStateError> {
    let refuse = |reason: &dyn std::fmt::Display| {
        NetworkStateError::Invalid(format!(
            "{:?} is not a Redis address (host:port, or a redis:// or rediss:// URL): {reason}",
            SourceAddress::new(address)
        ))
    };
    let url = match address.rsplit_once(':') {
        _ if address.contains("://") => address.to_owned(),
        Some(("", port)) if port.parse::<u16>().is_ok() => format!("redis://localhost:{port}"),
        Some((_, port)) if port.parse::<u16>().is_ok() => format!("redis://{address}"),
        _ => return Err(refuse(&"it does not end in a port")),
    };
    let client = redis::Client::open(url).map_err(|error| refuse(&error))?;
    if matches!(client.get_connection_info().addr(), redis::ConnectionAddr::TcpTls { .. }) {
        // The redis crate uses the process's default provider. One that is already there stays.
        let _ = rustls::crypto::aws_lc_rs::default_provider().install_default();
    }
    Ok(client)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_and_urls_are_understood() {
        for (address, server, password, database) in [
            ("redis.internal:6380", "redis.internal:6380", None, 0),
            (":6379", "localhost:6379", None, 0),
            ("[::1]:6379", "::1:6379", None, 0),
            ("rediss://:p%40ss@host/3", "host:6379", Some("p@ss"), 3),
        ] {
            let client = redis_client(address).unwrap();
            let info = client.get_connection_info();
            assert_eq!(info.addr().to_string(), server);
            assert_eq!((info.redis_settings().password(), info.redis_settings().db()), (password, database));
        }
    }

    #[test]
    fn a_bad_address_is_refused_without_its_password() {
        for address in
            ["", "state.json", "redis://:hunter2@host/first", "ftp://:hunter2@host", "a:hunter2@host"]
        {
            let error = redis_client(address).unwrap_err().to_string();
            assert!(error.contains("not a Redis address") && !error.contains("hunter2"), "{error}");
        }
    }
}
