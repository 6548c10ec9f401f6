# Two shards with two gateways each, a router-only gateway, a sidecar and Redis. See docs/compose.md.
#
# Every secret here is a DEMO VALUE that anyone can read, so ports are published on loopback only.

x-service: &service
  restart: unless-stopped
  # All names are the network's own. That of a stopped container must fail at once, not be asked outside.
  dns: 127.0.0.1
  dns_search: .

x-password: &password
  CLICKHOUSE_DEMO_PASSWORD: ${CLICKHOUSE_DEMO_PASSWORD:-demo-only-password}

x-secrets: &secrets
  <<: *password
  ADMIN_TOKEN: ${ADMIN_TOKEN:-demo-only-admin-token}
  CLUSTER_SECRET: ${CLUSTER_SECRET:-demo-only-cluster-secret}
  REDIS_PASSWORD: ${REDIS_PASSWORD:-demo-only-redis-password}

x-clickhouse: &clickhouse
  <<: *service
  image: ${CLICKHOUSE_IMAGE:-clickhouse/clickhouse-server:26.11}
  environment: *password
  healthcheck:
    test: [CMD, wget, -q, -O, /dev/null, "http://127.0.0.1:8123/ping"]
    interval: 5s
    timeout: 5s
    start_period: 3m

x-gateway: &gateway
  <<: *service
  build: .
  environment: *secrets
  volumes: ["./configs/compose:/etc/housegate:ro"]
  read_only: true
  cap_drop: [ALL]
  # Longer than shutdown_timeout, so that a drain is never cut short.
  stop_grace_period: 40s
  depends_on:
    network-state: { condition: service_completed_successfully }
    sample-data: { condition: service_completed_successfully }

services:
  gw-a1:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-gw-a1}
    command: -config /etc/housegate/shard-a.yaml
    environment: { <<: *secrets, NODE: gw-a1 }
    ports:
      - 127.0.0.${LOOPBACK:-1}:9001:9001
      - 127.0.0.${LOOPBACK:-1}:8001:8124
      - 127.0.0.${LOOPBACK:-1}:9091:9091

  gw-a2:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-gw-a2}
    command: -config /etc/housegate/shard-a.yaml
    environment: { <<: *secrets, NODE: gw-a2 }
    ports:
      - 127.0.0.${LOOPBACK:-1}:9002:9001
      - 127.0.0.${LOOPBACK:-1}:8002:8124
      - 127.0.0.${LOOPBACK:-1}:9092:9091

  gw-b1:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-gw-b1}
    command: -config /etc/housegate/shard-b.yaml
    environment: { <<: *secrets, NODE: gw-b1 }
    ports:
      - 127.0.0.${LOOPBACK:-1}:9003:9001
      - 127.0.0.${LOOPBACK:-1}:8003:8124
      - 127.0.0.${LOOPBACK:-1}:9093:9091

  gw-b2:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-gw-b2}
    command: -config /etc/housegate/shard-b.yaml
    environment: { <<: *secrets, NODE: gw-b2 }
    ports:
      - 127.0.0.${LOOPBACK:-1}:9004:9001
      - 127.0.0.${LOOPBACK:-1}:8004:8124
      - 127.0.0.${LOOPBACK:-1}:9094:9091

  router:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-router}
    command: -config /etc/housegate/router.yaml
    environment: { <<: *secrets, NODE: router }
    ports:
      - 127.0.0.${LOOPBACK:-1}:9005:9001
      - 127.0.0.${LOOPBACK:-1}:8005:8124
      - 127.0.0.${LOOPBACK:-1}:9095:9091

  sidecar:
    <<: *gateway
    image: ${HOUSEGATE_IMAGE:-housegate-sidecar}
    command: -config /etc/housegate/sidecar.yaml
    environment:
      ADMIN_TOKEN: ${ADMIN_TOKEN:-demo-only-admin-token}
      # The demo key is the number 1.
      HOUSEGATE_SIDECAR_KEY: "${SIDECAR_KEY:-0x0000000000000000000000000000000000000000000000000000000000000001}"
    ports:
      - 127.0.0.${LOOPBACK:-1}:9006:9001
      - 127.0.0.${LOOPBACK:-1}:8006:8124
      - 127.0.0.${LOOPBACK:-1}:9096:9091

  ch-a1:
    <<: *clickhouse
    volumes:
      - ch-a1:/var/lib/clickhouse
      - &users ./configs/compose/data/users.xml:/etc/clickhouse-server/users.d/demo.xml:ro
    ports: ["127.0.0.${LOOPBACK:-1}:8131:8123"]

  ch-a2:
    <<: *clickhouse
    volumes: ["ch-a2:/var/lib/clickhouse", *users]
    ports: ["127.0.0.${LOOPBACK:-1}:8132:8123"]

  ch-b1:
    <<: *clickhouse
    volumes: ["ch-b1:/var/lib/clickhouse", *users]
    ports: ["127.0.0.${LOOPBACK:-1}:8133:8123"]

  redis:
    <<: *service
    image: &redis-image ${REDIS_IMAGE:-redis:7}
    # A Redis that came back empty would make every database unknown.
    command: [redis-server, --appendonly, "yes", --requirepass, "${REDIS_PASSWORD:-demo-only-redis-password}"]
    environment: &redis-login
      REDISCLI_AUTH: ${REDIS_PASSWORD:-demo-only-redis-password}
    volumes: ["redis:/data"]
    ports: ["127.0.0.${LOOPBACK:-1}:6390:6379"]
    healthcheck:
      test: [CMD, redis-cli, -e, ping]
      interval: 5s
      timeout: 5s
      start_period: 1m

  # These two run once at each `up`, and leave alone what is already there.
  network-state:
    <<: *service
    restart: "no"
    image: *redis-image
    entrypoint: [sh, /data-scripts/network-state.sh]
    environment: *redis-login
    volumes: &scripts ["./configs/compose/data:/data-scripts:ro"]
    depends_on:
      redis: { condition: service_healthy }

  sample-data:
    <<: *clickhouse
    restart: "no"
    entrypoint: [sh, /data-scripts/sample-data.sh]
    volumes: *scripts
    healthcheck: { disable: true }
    depends_on:
      ch-a1: { condition: service_healthy }
      ch-a2: { condition: service_healthy }
      ch-b1: { condition: service_healthy }

volumes:
  ch-a1:
  ch-a2:
  ch-b1:
  redis:
