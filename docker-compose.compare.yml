# The paper's algorithm, pooled-query and LRU side by side. See docs/deploy.md.
#   docker compose -f docker-compose.yml -f docker-compose.compare.yml up
#
# Each proxy has a load generator of its own. They start together, and send the same trace at the
# same rate. The three proxies keep their bodies in their own memory, so that they are treated alike.

x-parsicache: &parsicache
  image: parsicache:local
  pull_policy: never
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  extra_hosts: ["host.docker.internal:host-gateway"]

x-often: &often
  interval: 5s
  timeout: 3s
  retries: 12
  start_period: 10s

x-config: &config
  type: bind
  source: ${PARSICACHE_CONFIG:-./deploy/compose/demo.toml}
  target: /etc/parsicache/parsicache.toml
  read_only: true

x-settings: &settings
  PARSICACHE_CONFIG: /etc/parsicache/parsicache.toml
  PARSICACHE_ORIGIN: ${PARSICACHE_ORIGIN:-}
  PARSICACHE_ORACLE: http://oracle:8082
  PARSICACHE_STORE: memory
  PARSICACHE_BUDGET: ${PARSICACHE_BUDGET:-}
  PARSICACHE_CAPACITY: ${PARSICACHE_CAPACITY:-}
  PARSICACHE_SEED: ${PARSICACHE_SEED:-}
  PARSICACHE_ORACLE_TIMEOUT: ${PARSICACHE_ORACLE_TIMEOUT:-}
  PARSICACHE_DESCRIBE_REQUESTS: ${PARSICACHE_DESCRIBE_REQUESTS:-}

x-proxy: &proxy
  <<: *parsicache
  command: [parsicache, proxy, --listen, "0.0.0.0:8080", --admin, "0.0.0.0:8081"]
  volumes: [*config]
  stop_grace_period: 30s
  depends_on:
    origin: {condition: service_healthy}
    oracle: {condition: service_healthy}
  healthcheck:
    <<: *often
    test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8081/healthz')"]

x-all-proxies: &all-proxies
  proxy: {condition: service_healthy}
  proxy-pooled: {condition: service_healthy}
  proxy-lru: {condition: service_healthy}

x-loadgen: &loadgen
  <<: *parsicache
  restart: "no"
  working_dir: /traces
  volumes:
    - ${PARSICACHE_TRACE_DIR:-./traces}:/traces:ro
    - cache:/var/cache/parsicache
  depends_on: *all-proxies

x-replay: &replay
  PARSICACHE_CITIBIKE_URL: ${PARSICACHE_CITIBIKE_URL:-}
  PARSICACHE_LIMIT: ${PARSICACHE_LIMIT:-}
  PARSICACHE_SPEED: ${PARSICACHE_SPEED:-}
  PARSICACHE_RATE: ${PARSICACHE_RATE:-}
  PARSICACHE_DEFAULT_RATE: "100"
  PARSICACHE_CONCURRENCY: "1"
  PARSICACHE_LOOP: ${PARSICACHE_LOOP:-true}
  # As in docker-compose.yml.
  OTHER_VARIABLES: >-
    ${PARSICACHE_POLICY:-},${PARSICACHE_BUDGET:-},${PARSICACHE_CAPACITY:-},${PARSICACHE_SEED:-},
    ${PARSICACHE_PREDICTOR:-},${PARSICACHE_PLUGIN_DIR:-},${PARSICACHE_DESCRIBE_REQUESTS:-},
    ${PARSICACHE_ORACLE_TIMEOUT:-},${PARSICACHE_DELAY:-},${PARSICACHE_ORIGIN:-},${PARSICACHE_CONFIG:-},
    ${PARSICACHE_STORE:-},${PARSICACHE_REDIS_MEMORY:-},${PARSICACHE_PUBLISH:-},${PARSICACHE_HISTORY:-}

services:
  proxy:
    environment: {<<: *settings, PARSICACHE_NAME: adaptive-query, PARSICACHE_POLICY: adaptive-query}

  proxy-pooled:
    <<: *proxy
    environment: {<<: *settings, PARSICACHE_NAME: pooled-query, PARSICACHE_POLICY: pooled-query}
    ports: ["127.0.0.1:8091:8081"]

  proxy-lru:
    <<: *proxy
    environment: {<<: *settings, PARSICACHE_NAME: lru, PARSICACHE_POLICY: lru}
    ports: ["127.0.0.1:8092:8081"]

  loadgen:
    depends_on: *all-proxies

  loadgen-pooled:
    <<: *loadgen
    command: [parsicache, replay, "${PARSICACHE_TRACE:-synthetic}", --target, "http://proxy-pooled:8080"]
    environment: {<<: *replay, PARSICACHE_EXPERIMENT: "http://proxy-pooled:8081"}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('proxy-pooled', 8080)).close()"]

  loadgen-lru:
    <<: *loadgen
    command: [parsicache, replay, "${PARSICACHE_TRACE:-synthetic}", --target, "http://proxy-lru:8080"]
    environment: {<<: *replay, PARSICACHE_EXPERIMENT: "http://proxy-lru:8081"}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('proxy-lru', 8080)).close()"]

  prometheus:
    command: [--config.file=/etc/prometheus/prometheus-compare.yml, --storage.tsdb.path=/prometheus]
