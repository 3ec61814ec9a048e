# The whole stack. Grafana: http://127.0.0.1:3000. See docs/deploy.md for the variables.

# Only `origin` builds this image. The others depend on it, and so find the image built.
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

x-traces: &traces ${PARSICACHE_TRACE_DIR:-./traces}:/traces:ro
x-plugins: &plugins ${PARSICACHE_PLUGIN_DIR:-./plugins}:/plugins:ro
x-cache: &cache cache:/var/cache/parsicache
x-state: &state state:/var/lib/parsicache

services:
  origin:
    <<: *parsicache
    build: .
    command: [parsicache, origin, --listen, "0.0.0.0:8083"]
    environment:
      PARSICACHE_DELAY: ${PARSICACHE_DELAY:-}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8083/healthz')"]

  oracle:
    <<: *parsicache
    command: [parsicache, oracle, --listen, "0.0.0.0:8082"]
    working_dir: /traces
    volumes: [*traces, *plugins, *cache, *state]
    environment:
      PYTHONPATH: /plugins
      PARSICACHE_SEED: ${PARSICACHE_SEED:-}
      PARSICACHE_LIMIT: ${PARSICACHE_LIMIT:-}
      PARSICACHE_PREDICTOR: ${PARSICACHE_PREDICTOR:-}
      PARSICACHE_DEMO_DEFAULTS: "true"
      PARSICACHE_TRACE: ${PARSICACHE_TRACE:-synthetic}
      PARSICACHE_HISTORY: ${PARSICACHE_HISTORY:-}
      PARSICACHE_CITIBIKE_URL: ${PARSICACHE_CITIBIKE_URL:-}
      PARSICACHE_STATE_DIR: /var/lib/parsicache
    depends_on:
      origin: {condition: service_started}
    healthcheck:
      <<: *often
      start_period: 30m  # It may first download a trace, install requirements, and load a model.
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8082/healthz')"]

  redis:
    image: redis:8.10.3-alpine
    restart: unless-stopped
    command: [sh, /scripts/start.sh]
    environment:
      PARSICACHE_CONFIG: /etc/parsicache/parsicache.toml
      PARSICACHE_CAPACITY: ${PARSICACHE_CAPACITY:-}
      PARSICACHE_REDIS_MEMORY: ${PARSICACHE_REDIS_MEMORY:-}
    volumes: [*config, "./deploy/redis:/scripts:ro"]
    healthcheck:
      <<: *often
      test: [CMD, redis-cli, ping]

  proxy:
    <<: *parsicache
    command: [parsicache, proxy, --listen, "0.0.0.0:8080", --admin, "0.0.0.0:8081"]
    environment:
      PARSICACHE_CONFIG: /etc/parsicache/parsicache.toml
      PARSICACHE_ORIGIN: ${PARSICACHE_ORIGIN:-}
      PARSICACHE_ORACLE: http://oracle:8082
      PARSICACHE_STORE: ${PARSICACHE_STORE:-redis://redis:6379}
      PARSICACHE_POLICY: ${PARSICACHE_POLICY:-}
      PARSICACHE_BUDGET: ${PARSICACHE_BUDGET:-}
      PARSICACHE_CAPACITY: ${PARSICACHE_CAPACITY:-}
      PARSICACHE_SEED: ${PARSICACHE_SEED:-}
      PARSICACHE_ORACLE_TIMEOUT: ${PARSICACHE_ORACLE_TIMEOUT:-}
      PARSICACHE_DESCRIBE_REQUESTS: ${PARSICACHE_DESCRIBE_REQUESTS:-}
      PYTHONPATH: /plugins
    volumes: [*config, *plugins, *cache, *state]
    ports: ["${PARSICACHE_PUBLISH:-127.0.0.1:8080}:8080", "127.0.0.1:8081:8081"]
    stop_grace_period: 30s
    depends_on:
      origin: {condition: service_healthy}
      oracle: {condition: service_healthy}
      redis: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8081/healthz')"]

  loadgen:
    <<: *parsicache
    restart: "no"
    working_dir: /traces
    volumes: [*traces, *cache]
    command: [parsicache, replay, "${PARSICACHE_TRACE:-synthetic}", --target, "http://proxy:8080"]
    environment:
      PARSICACHE_CITIBIKE_URL: ${PARSICACHE_CITIBIKE_URL:-}
      PARSICACHE_EXPERIMENT: http://proxy:8081
      PARSICACHE_LIMIT: ${PARSICACHE_LIMIT:-}
      PARSICACHE_SPEED: ${PARSICACHE_SPEED:-}
      PARSICACHE_RATE: ${PARSICACHE_RATE:-}
      PARSICACHE_DEFAULT_RATE: "100"
      PARSICACHE_CONCURRENCY: "1"
      PARSICACHE_LOOP: ${PARSICACHE_LOOP:-true}
      # Nothing reads this. It has compose start the replay anew when another service's variable changes.
      OTHER_VARIABLES: >-
        ${PARSICACHE_POLICY:-},${PARSICACHE_BUDGET:-},${PARSICACHE_CAPACITY:-},${PARSICACHE_SEED:-},
        ${PARSICACHE_PREDICTOR:-},${PARSICACHE_PLUGIN_DIR:-},${PARSICACHE_DESCRIBE_REQUESTS:-},
        ${PARSICACHE_ORACLE_TIMEOUT:-},${PARSICACHE_DELAY:-},${PARSICACHE_ORIGIN:-},${PARSICACHE_CONFIG:-},
        ${PARSICACHE_STORE:-},${PARSICACHE_REDIS_MEMORY:-},${PARSICACHE_PUBLISH:-},${PARSICACHE_HISTORY:-}
    depends_on:
      proxy: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import socket; socket.create_connection(('proxy', 8080)).close()"]

  prometheus:
    image: prom/prometheus:v3.13.2
    restart: unless-stopped
    volumes: ["./deploy/prometheus:/etc/prometheus:ro"]
    ports: ["127.0.0.1:9090:9090"]
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:9090/-/ready"]

  grafana:
    image: grafana/grafana:13.2.4
    restart: unless-stopped
    environment:
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/parsicache.json
      # An update at the start that fails can leave it without its Prometheus plug-in.
      GF_PLUGINS_PREINSTALL_AUTO_UPDATE: "false"
    volumes:
      # One by one, since the image has other folders there that Grafana looks for.
      - ./deploy/grafana/provisioning/datasources:/etc/grafana/provisioning/datasources:ro
      - ./deploy/grafana/provisioning/dashboards:/etc/grafana/provisioning/dashboards:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    ports: ["127.0.0.1:3000:3000"]
    depends_on:
      prometheus: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:3000/api/health"]

volumes:
  cache:  # Citi Bike's months, plug-ins' requirements, and the disk store if it is used.
  state:  # The learned model, and purges that the store has yet to hear of.
