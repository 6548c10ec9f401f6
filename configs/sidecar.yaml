# Runs beside an unchanged client, signs its queries and passes them to a gateway.
# Whoever can connect acts as the signer, so it listens on loopback only.
listen: 127.0.0.1:9001
metrics_listen: 127.0.0.1:9091

sidecar:
  mode: true
  upstream: gateway.internal:9001
  private_key_hex: ${HOUSEGATE_SIDECAR_KEY}
