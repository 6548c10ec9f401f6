ARG RUST_IMAGE=rust:1.95-bookworm
# The C library and the CA certificates, with no shell and no package manager.
ARG BASE_IMAGE=gcr.io/distroless/cc-debian12

FROM ${RUST_IMAGE} AS build
WORKDIR /source
COPY . .
RUN CARGO_PROFILE_RELEASE_STRIP=true cargo build --release --locked --package housegate \
    && mv target/release/housegate /housegate \
    && rm -r target

FROM ${BASE_IMAGE}
COPY --from=build /housegate /usr/local/bin/housegate
USER 65532:65532
EXPOSE 8124 8125 9001 9091
HEALTHCHECK --interval=5s --timeout=5s --start-period=30s CMD ["/usr/local/bin/housegate", "ready"]
ENTRYPOINT ["/usr/local/bin/housegate"]
