# Node C of three on one host (cluster-a, cluster-b, cluster-c). It has no ClickHouse, and only forwards.
listen: 127.0.0.1:9003
metrics_listen: 127.0.0.1:9093

membership:
  listen: 127.0.0.1:7283
  seeds: [127.0.0.1:7281, 127.0.0.1:7282]
  secret: ${CLUSTER_SECRET}
