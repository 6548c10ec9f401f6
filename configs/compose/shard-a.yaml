# gw-a1 and gw-a2 of docker-compose.yml: indexer 1, before two ClickHouse servers.
indexer_id: 1
shard:
  name: a
  replicas:
    - { host: ch-a1, http_port: 8123 }
    - { host: ch-a2, http_port: 8123 }

health_check:
  interval: 1s
  failure_threshold: 2

# For probes and for finding databases. Clients keep their own logins.
upstream_auth:
  username: demo
  password: ${CLICKHOUSE_DEMO_PASSWORD}
credential_replace_enabled: false

http:
  listen: ":8124"
admin:
  token: ${ADMIN_TOKEN}

membership:
  node_id: ${NODE}
  seeds: [gw-a1:7280, gw-a2:7280, gw-b1:7280, gw-b2:7280]
  secret: ${CLUSTER_SECRET}
internal_listen: ":9100"

network_state:
  source: &redis redis://:${REDIS_PASSWORD}@redis:6379

# Signed queries, such as the sidecar's, are verified and limited. Unsigned ones pass too.
auth:
  enabled: true
  allow_no_auth: true
concurrency_limit:
  enabled: true
  per_user: 20
  timeout: 10s
  redis_addr: *redis
