# TLS from clients and to ClickHouse, behind a load balancer that sends the PROXY header.
listen: ":9440"
upstream: ch-1.internal:9440

tls:
  cert_file: ${TLS_DIR:-/etc/housegate}/gateway.crt
  key_file: ${TLS_DIR:-/etc/housegate}/gateway.key

# Write `upstream_tls: {}` to trust the system's authorities.
upstream_tls:
  ca_file: ${TLS_DIR:-/etc/housegate}/ca.crt

proxy_protocol:
  trusted_networks: [10.0.1.0/24]

# Checked against the client's real address.
allowed_networks: [10.0.0.0/8]
