# OpenFGA decides who may use each cluster group. The model is configs/data/openfga-model.fga.
listen: ":9001"
upstream_auth: { username: gateway, password: "${CLICKHOUSE_PASSWORD}" }

auth:
  provider: ldap
  ldap: { url: "ldaps://ldap.example.org", user_search_base: "ou=users,dc=example,dc=org" }

clusters:
  fast: { native_endpoint: "ch-fast:9000" }
  large: { native_endpoint: "ch-large:9000" }

# With no router, a user gets the first of these that they may use.
cluster_groups:
  interactive: { members: [fast] }
  batch: { members: [large] }

authorization:
  provider: openfga
  openfga:
    url: https://openfga.example.org
    store_id: 01HV5N8Z3K4M6P7Q8R9S0T1V2W    # from `fga store create`
    credentials:
      api_key_secret_ref: { provider: file, path: /run/secrets/openfga }
    seed_file: configs/data/openfga-tuples.yaml
    ldap_sync_interval: 10m                 # optional: a login's groups go with each check anyway
