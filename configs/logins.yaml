# Users log in with a token of the company's OpenID Connect provider, as a bearer or as their password.
# ClickHouse sees only the service login, whose password is kept in Vault.
listen: ":9001"
upstream: 127.0.0.1:9000
upstream_auth:
  username: gateway
  password_secret_ref: { provider: vault, path: secret/data/housegate/clickhouse, field: password }

secret_stores:
  vault: { address: "https://vault.example.org:8200", token_file: /run/vault/token }

auth:
  provider: oidc
  oidc:
    issuer: https://keycloak.example.org/realms/data
    audience: housegate
    user_claim: preferred_username    # only if users cannot change it; else leave it at `sub`
    roles_claim: realm_access.roles

  # Or `provider: ldap`, with:
  # ldap:
  #   url: ldaps://ldap.example.org
  #   bind_dn: cn=housegate,ou=services,dc=example,dc=org
  #   bind_password_secret_ref: { provider: file, path: /run/secrets/ldap }
  #   user_search_base: ou=users,dc=example,dc=org

  # Or `provider: static`, with hashes from `housegate hash-password`:
  # static:
  #   users:
  #     alice: { password: "$argon2id$v=19$…", groups: [analysts] }

concurrency_limit: { enabled: true, per_user: 8 }
