# One gateway before one ClickHouse. Clients log in as they would to ClickHouse itself.
listen: ":9001"
upstream: 127.0.0.1:9000
http: { listen: ":8124" }
upstream_http: http://127.0.0.1:8123
metrics_listen: ":9091"
idle_timeout: 5m

logging:
  queries: true
  format: text
