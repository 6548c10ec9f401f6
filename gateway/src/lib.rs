//! A clustered gateway for ClickHouse.
