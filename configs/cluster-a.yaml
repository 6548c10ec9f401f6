# Node A of three on one host (cluster-a, cluster-b, cluster-c). It advertises the databases of its ClickHouse.
listen: 127.0.0.1:9001
metrics_listen: 127.0.0.1:9091
upstream: 127.0.0.1:9000
indexer_id: 1

membership:
  listen: 127.0.0.1:7281
  seeds: [127.0.0.1:7281, 127.0.0.1:7282]
  # The same on every node. Make one with: openssl rand -hex 32
  secret: ${CLUSTER_SECRET}
  databases: auto
