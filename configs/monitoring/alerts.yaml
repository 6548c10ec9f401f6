# Alert rules for Prometheus: list this file under `rule_files`.
groups:
  - name: housegate
    rules:
      - alert: HouseGateNodeDead
        expr: max(housegate_gossip_nodes{state="dead"}) > 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "Gossip finds {{ $value }} gateways dead; `housegate status` names them."

      - alert: HouseGateNoUsableReplica
        expr: max by (instance, group) (housegate_replica_healthy * housegate_replica_enabled) == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} has no healthy, enabled replica in {{ $labels.group }}."

      - alert: HouseGateQueriesFailing
        expr: >-
          sum by (instance) (rate(housegate_failures_total{fault!="client"}[5m]))
          / sum by (instance) (rate(housegate_query_duration_seconds_count[5m])) > 0.05
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails over 5 % of its queries through no fault of their clients."

      - alert: HouseGateReplicaUnhealthy
        expr: housegate_replica_healthy == 0 and housegate_replica_enabled == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} fails the probes of {{ $labels.instance }}."

      - alert: HouseGateReplicaNotWritable
        expr: housegate_replica_writable == 0 and housegate_replica_enabled == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.replica }} is read-only or lags, so writes avoid it."

      - alert: HouseGatePoolExhausted
        expr: housegate_pool_waiting > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "Queries on {{ $labels.instance }} queue for {{ $labels.replica }} (pool.max_open)."

      - alert: HouseGatePoolLeftPaused
        expr: housegate_pool_paused == 1
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Pool {{ $labels.group }} on {{ $labels.instance }} is still paused."

      - alert: HouseGateNodeLeftDrained
        expr: housegate_draining == 1
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has been draining for an hour."

      - alert: HouseGateActorPanicked
        expr: increase(housegate_actor_panics_total[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "A {{ $labels.kind }} actor panicked on {{ $labels.instance }}; see /admin/supervision."

      - alert: HouseGatePlacementConflict
        expr: max(housegate_placement_conflicts) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "Several indexers claim {{ $value }} databases; see /admin/placement."

      - alert: HouseGateNetworkStateStale
        expr: housegate_network_state_staleness_seconds > 120
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot read network state, and serves from its last copy."

      - alert: HouseGateGossipRejected
        expr: rate(housegate_gossip_rejected_datagrams_total{reason="unauthenticated"}[5m]) > 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} gets gossip that is sealed with another secret."

      - alert: HouseGateLimiterWithoutRedis
        expr: rate(housegate_concurrency_requests_total{outcome=~"failed_open|failed_closed"}[5m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The concurrency limiter of {{ $labels.instance }} cannot reach Redis."

      - alert: HouseGateUsageReportsLost
        expr: increase(housegate_usage_reports_total{outcome=~"given_up|overflowed"}[15m]) > 0
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has dropped usage reports, so queries went unbilled."
