# Two proxies behind HAProxy, on a Redis Cluster of three nodes. See docs/scaling.md.
#   docker compose -f docker-compose.yml -f docker-compose.scale.yml up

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

x-node: &node
  image: redis:8.10.3-alpine
  restart: unless-stopped
  command: [sh, /scripts/start.sh, --cluster-enabled, "yes", --cluster-node-timeout, "2000"]
  environment:
    PARSICACHE_CONFIG: /etc/parsicache/parsicache.toml
    PARSICACHE_CAPACITY: ${PARSICACHE_CAPACITY:-}
    PARSICACHE_REDIS_MEMORY: ${PARSICACHE_REDIS_MEMORY:-}
  volumes: [*config, "./deploy/redis:/scripts:ro"]
  healthcheck:
    <<: *often
    test: [CMD, redis-cli, ping]

x-cluster: &cluster redis+cluster://redis:6379,redis-2:6379,redis-3:6379

services:
  redis: *node
  redis-2: *node
  redis-3: *node

  # Joins the nodes, and joins them again when their addresses change. It deletes no key: see
  # docs/scaling.md for `reset`. The proxies do not wait for it.
  cluster:
    image: redis:8.10.3-alpine
    restart: unless-stopped
    command: [sh, /scripts/cluster.sh, watch, "redis:6379", "redis-2:6379", "redis-3:6379"]
    volumes: ["./deploy/redis:/scripts:ro"]
    depends_on: [redis, redis-2, redis-3]
    healthcheck:
      <<: *often
      test: [CMD, sh, /scripts/cluster.sh, check, "redis:6379", "redis-2:6379", "redis-3:6379"]

  proxy:
    environment:
      PARSICACHE_STORE: *cluster

  proxy-2:
    image: parsicache:local
    pull_policy: never
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    extra_hosts: ["host.docker.internal:host-gateway"]
    command: [parsicache, proxy, --listen, "0.0.0.0:8080", --admin, "0.0.0.0:8081"]
    environment:
      PARSICACHE_NAME: proxy-2
      PARSICACHE_CONFIG: /etc/parsicache/parsicache.toml
      PARSICACHE_ORIGIN: ${PARSICACHE_ORIGIN:-}
      PARSICACHE_ORACLE: http://oracle:8082
      PARSICACHE_STORE: *cluster
      PARSICACHE_POLICY: ${PARSICACHE_POLICY:-}
      PARSICACHE_BUDGET: ${PARSICACHE_BUDGET:-}
      PARSICACHE_CAPACITY: ${PARSICACHE_CAPACITY:-}
      PARSICACHE_SEED: ${PARSICACHE_SEED:-}
      PARSICACHE_ORACLE_TIMEOUT: ${PARSICACHE_ORACLE_TIMEOUT:-}
      PARSICACHE_DESCRIBE_REQUESTS: ${PARSICACHE_DESCRIBE_REQUESTS:-}
      PYTHONPATH: /plugins
    volumes:
      - *config
      - ${PARSICACHE_PLUGIN_DIR:-./plugins}:/plugins:ro
      - cache:/var/cache/parsicache
      - state:/var/lib/parsicache
    ports: ["127.0.0.1:8091:8081"]
    stop_grace_period: 30s
    depends_on:
      origin: {condition: service_healthy}
      oracle: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8081/healthz')"]

  balancer:
    image: haproxy:3.0.5-alpine
    restart: unless-stopped
    volumes: ["./deploy/haproxy:/usr/local/etc/haproxy:ro"]
    ports: ["127.0.0.1:8088:8088"]
    depends_on:
      proxy: {condition: service_healthy}
      proxy-2: {condition: service_healthy}
    healthcheck:
      <<: *often
      test: [CMD, wget, -q, --spider, "http://127.0.0.1:8088/balancer-healthz"]

  loadgen:
    command: [parsicache, replay, "${PARSICACHE_TRACE:-synthetic}", --target, "http://balancer:8088"]
    environment:
      PARSICACHE_EXPERIMENT: http://proxy:8081,http://proxy-2:8081
    depends_on:
      balancer: {condition: service_healthy}

  prometheus:
    command: [--config.file=/etc/prometheus/prometheus-scale.yml, --storage.tsdb.path=/prometheus]
