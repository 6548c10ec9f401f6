# The router of docker-compose.yml. It has no ClickHouse, and forwards every session.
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
