//! End-to-end tests of House Gate and their harness.
