# Tenants share one ClickHouse database and one login. Run `CREATE DATABASE tenants` on the server first.
listen: ":9001"
upstream: 127.0.0.1:9000
upstream_auth:
  username: svc
  password: ${CLICKHOUSE_PASSWORD}

auth:
  enabled: true
  allowed_addresses:
    # A demo address: its private key is the number 1, so anyone can sign for it.
    - 0x7e5f4552091a69125d5dfcb7b8c2659029395bdf

rewriter:
  physical_database: tenants

network_state:
  # Tenants' databases and grants. Back it up with the data.
  file: housegate-state.json

admin:
  token: ${ADMIN_TOKEN}
