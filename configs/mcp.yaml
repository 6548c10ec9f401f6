# AI agents reach two clusters, at https://mcp.example.com/mcp/otel and /mcp/billing. See docs/mcp.md.
auth:
  provider: oidc
  oidc:
    issuer: https://login.example.com
    audience: https://mcp.example.com

mcp:
  listen: ":8125"
  public_url: https://mcp.example.com
  multicluster:
    cluster_allowlist: [otel, billing]
  clickhouse:
    host: "chi-{cluster}-{cluster}-0-0.demo"
    protocol: https
    username: agents
    password: ${CLICKHOUSE_PASSWORD}
    allow_groups: [analysts]
    read_only: true
  tools:
    - { type: read, name: execute_query }
    - { type: read, name: list_clusters }
    - { type: read, name: list_databases }
    - { type: read, name: list_tables }
    - { type: read, name: describe_table }
    - { type: read, view_regexp: '^reports\.v_' }
