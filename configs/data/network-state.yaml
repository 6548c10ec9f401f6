# Network state, for `network_state.source`. It is read again when it changes.
indexer_infos:
  1: { indexer_id: 1, indexer_url: gw-a.internal, clickhouse_proxy_port: 9101 }
  2: { indexer_id: 2, indexer_url: gw-b.internal, clickhouse_proxy_port: 9101 }

database_infos:
  sales: { database_id: sales, indexer_id: 1 }
  events: { database_id: events, indexer_id: 2 }

database_permissions:
  # A demo address: its private key is the number 1.
  "0x7e5f4552091a69125d5dfcb7b8c2659029395bdf":
    sales: [read, write]
    events: read
