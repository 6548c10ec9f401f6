# One gateway before the replicas of a shard.
listen: ":9001"

shard:
  name: shard-01
  replicas:
    - { host: ch-1.internal, port: 9000, weight: 2 }
    - { host: ch-2.internal, port: 9000, weight: 1 }
    # Used only while no other replica is healthy.
    - { host: ch-3.internal, port: 9000, is_backup: true }
  # Defaults that a client may override.
  settings:
    max_execution_time: 600

routing:
  strategy: weighted

health_check:
  interval: 5s
  timeout: 3s

pool:
  max_open: 50
  max_lifetime: 1h30m

# The gateway's own login, for health probes.
upstream_auth:
  username: gateway
  password: ${CLICKHOUSE_PASSWORD}
