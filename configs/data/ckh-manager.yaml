# A ckh-manager file, for `ckh_manager_config_path`. Only `credential.subgraph` is used.
# The password is a demo value. Keep a real one encrypted: housegate secret-encrypt IN OUT
roles:
  service: &service
    username: gateway
    password: demo-only-password

credential:
  subgraph:
    <<: [*service]
