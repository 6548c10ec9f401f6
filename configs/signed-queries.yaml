# Only signed queries run, at most five at a time for each signer, under one ClickHouse login.
listen: ":9001"
upstream: 127.0.0.1:9000

auth:
  enabled: true
  max_token_age: 1m
  allowed_addresses:
    # A demo address: its private key is the number 1, so anyone can sign for it.
    - 0x7e5f4552091a69125d5dfcb7b8c2659029395bdf

# The login that replaces the clients' own. The file may be age-encrypted.
ckh_manager_config_path: configs/data/ckh-manager.yaml

concurrency_limit:
  enabled: true
  per_user: 5
  # Shared by all gateways. Without Redis, each one counts for itself.
  redis_addr: ${REDIS_URL:-127.0.0.1:6379}

admin:
  token: ${ADMIN_TOKEN}
