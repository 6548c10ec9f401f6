# A typical chproxy setup: an application that writes, and a dashboard that may only read. See docs/chproxy.md.
http: { listen: ":8124" }

auth:
  provider: static
  static:
    users:
      app: { password: "${APP_PASSWORD}" }
      grafana: { password: "${GRAFANA_PASSWORD}" }

x-logins: &logins
  auth_profiles:
    writer: { username: writer, password: "${CLICKHOUSE_PASSWORD}" }
    reader: { username: reader, password: "${CLICKHOUSE_PASSWORD}" }
  default_auth_profile: reader

clusters:
  ch-1: { <<: *logins, endpoint: "http://ch-1.internal:8123", native_endpoint: "ch-1.internal:9000" }
  ch-2: { <<: *logins, endpoint: "http://ch-2.internal:8123", native_endpoint: "ch-2.internal:9000" }

cluster_groups:
  reports:
    members: [ch-1, ch-2]
    strategy: leastLoaded
    max_running_queries: 8
    max_queued_queries: 100
    capacity_wait_timeout_secs: 10
  ingest:
    members:
      - { cluster: ch-1, default_auth_profile: writer }
      - { cluster: ch-2, default_auth_profile: writer }
    authorization: { allow_users: [app] }

routers:
  - { type: userGroup, user_to_group: { app: ingest, grafana: reports } }

limits:
  users:
    grafana:
      max_concurrent_queries: 6
      requests_per_minute: 600
      max_execution_time: 30s
      default_settings: { max_threads: 4 }
