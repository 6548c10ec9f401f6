//! Generates the gRPC code, with protox so that no `protoc` is needed.

fn main() -> Result<(), Box<dyn std::error::Error>> {
    println!("cargo:rerun-if-changed=contracts");
    let contracts = protox::compile(["peer.proto", "rewriter.proto", "usage.proto"], ["contracts"])?;
    // These hold a password, a ticket or a token.
    let secret = ["RebindRequest", "RebindReply", "KillRequest", "Setting"]
        .map(|name| format!(".housegate.peer.v1.{name}"));
    tonic_prost_build::configure().skip_debug(secret).compile_fds(contracts)?;
    Ok(())
}
