# The sidecar of docker-compose.yml. It signs each query with HOUSEGATE_SIDECAR_KEY.
sidecar:
  mode: true
  upstream: router:9001
upstream_http: http://router:8124

http:
  listen: ":8124"
admin:
  token: ${ADMIN_TOKEN}
