//! The end-to-end tests, one module a topic. They form one binary, so that they link once and share servers.

mod harness;
