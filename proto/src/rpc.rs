//! gRPC messages, clients and servers, generated from `contracts/`.

/// Calls between House Gate nodes.
pub mod peer {
    /// The [`Sealed::version`] that this build writes and reads.
    pub const VERSION: u32 = 1;

    tonic::include_proto!("housegate.peer.v1");
}

/// The SQL rewriter service.
pub mod rewriter {
    tonic::include_proto!("rewriter");
}

/// The billing service.
pub mod usage {
    tonic::include_proto!("usage_service");
}
