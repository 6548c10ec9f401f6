//! House Gate's decisions about a request (internal).
