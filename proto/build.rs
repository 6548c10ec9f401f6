//! Generates the gRPC code, with protox so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=contracts");
    let contracts = protox::compile(["peer.proto", "rewriter.proto", "usage.proto"], ["contracts"])?;
    // These two hold a password and a ticket.
    let secret = [".housegate.peer.v1.RebindRequest", ".housegate.peer.v1.RebindReply"];
    tonic_prost_build::configure().skip_debug(secret).compile_fds(contracts)?;
    Ok(())
}
