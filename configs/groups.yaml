# Two workloads on three ClickHouse servers. Each group has its own login, strategy and queue, and the gateways
# that share the Redis share the limits. Inserts run on `etl`, which only engineers may use.
listen: ":9001"
auth:
  provider: oidc
  oidc: { issuer: "https://keycloak.example.org/realms/data", audience: housegate }

x-logins: &logins
  auth: { username: gateway, password: "${CLICKHOUSE_PASSWORD}" }    # for probes
  auth_profiles:
    reading: { username: reader, secret_ref: { provider: file, path: /run/secrets/reader } }
    loading: { username: loader, secret_ref: { provider: file, path: /run/secrets/loader } }
  default_auth_profile: reading

clusters:
  ch-1: { <<: *logins, native_endpoint: "ch-1.internal:9000", endpoint: "http://ch-1.internal:8123" }
  ch-2: { <<: *logins, native_endpoint: "ch-2.internal:9000", endpoint: "http://ch-2.internal:8123" }
  small: { <<: *logins, native_endpoint: "ch-3.internal:9000", max_running_queries: 4 }

cluster_groups:
  dashboards:
    members: [{ cluster: ch-1, weight: 4 }, { cluster: ch-2, weight: 4 }, small]
    strategy: weighted
    max_running_queries: 40       # on each member
    max_queued_queries: 200
    capacity_wait_timeout_secs: 10
  etl:
    members:
      - { cluster: ch-2, default_auth_profile: loading, connection: { database: staging } }
      - { cluster: ch-1, default_auth_profile: loading, connection: { database: staging } }
    strategy: failover
    max_running_queries: 2
    authorization: { allow_groups: [engineers] }

routers:
  - { type: queryRegex, rules: [{ regex: '(?i)^\s*insert\b', target_group: etl }] }

group_state: { redis_addr: "${REDIS_URL}" }
