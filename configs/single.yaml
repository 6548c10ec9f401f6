# One gateway before one ClickHouse. Clients log in as they would to ClickHouse itself.
listen: ":9001"
upstream: 127.0.0.1:9000
metrics_listen: ":9091"
idle_timeout: 5m

logging:
  queries: true
  format: text
