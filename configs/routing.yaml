# Two cluster groups behind one port. Routers choose between them, lists say who may use each, and limits
# keep one user from crowding out the others. Try it with:
#   housegate explain -config configs/routing.yaml --user ada --tags team:etl "SELECT 1"
listen: ":9001"
upstream_auth: { username: gateway, password: "${CLICKHOUSE_PASSWORD}" }

auth:
  provider: ldap
  ldap: { url: "ldaps://ldap.example.org", user_search_base: "ou=users,dc=example,dc=org" }

clusters:
  fast: { native_endpoint: "ch-fast:9000", endpoint: "http://ch-fast:8123" }
  large: { native_endpoint: "ch-large:9000", endpoint: "http://ch-large:8123" }

cluster_groups:
  interactive:
    members: [fast]
    authorization: { allow_groups: [analysts, engineers] }
  batch:
    members: [large]
    authorization: { allow_groups: [engineers], allow_users: [etl] }
    default_tags: { cost_center: data }

# The first that matches decides, so deny rules come first.
routers:
  - type: queryRegex
    rules:
      - { regex: '(?i)\bdrop\s+database\b', action: deny, error: ask the data team to drop a database }
      - { regex: '(?i)^\s*insert\b', target_group: batch }
  - type: userGroup
    user_to_group: { etl: batch }
  - type: header
    header_name: X-Workload
    header_value_to_group: { batch: batch }
  - type: tags
    rules:
      - { tags: { team: etl }, target_group: batch }
      - { tags: { nightly: null }, target_group: batch }
  - type: compound
    combine: all
    conditions:
      - { type: group, group: engineers }
      - { type: queryRegex, regex: '(?i)\bfrom\s+archive\.' }
    target_group: batch
  - type: protocolBased
    mcp: interactive
  - type: pythonScript
    script: |
      def route(query: str, ctx: dict) -> str | None:
          return "batch" if query.upper().count(" JOIN ") > 4 else None
routing_fallback: interactive

limits:
  redis_addr: ${REDIS_URL}    # optional: it makes the counts hold across gateways
  default:
    max_concurrent_queries: 4
    requests_per_minute: 600
    max_execution_time: 2m
  users:
    etl: { max_concurrent_queries: 16, max_execution_time: 2h, allowed_networks: [10.20.0.0/16] }
  groups:
    analysts: { max_concurrent_queries: 40, forced_settings: { readonly: 2 } }
  cluster_groups:
    interactive:
      default_settings: { max_threads: 4 }
      forbidden_settings: ["max_memory_usage*"]
