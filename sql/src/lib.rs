//! ClickHouse SQL for House Gate, without I/O (internal).
