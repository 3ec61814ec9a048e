# A model of Citi Bike's stations and hours, behind HTTP. See docs/model.md.
#   docker compose -f docker-compose.yml -f docker-compose.example.yml up

services:
  model:
    image: parsicache:local
    pull_policy: never
    init: true
    restart: unless-stopped
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    command: [python, /example/model.py, "0.0.0.0:8000"]
    volumes: ["./examples/citibike:/example:ro"]
    depends_on:
      origin: {condition: service_started}
    healthcheck:
      interval: 5s
      timeout: 3s
      retries: 12
      test: [CMD, python, -c, "import socket; socket.create_connection(('127.0.0.1', 8000)).close()"]

  oracle:
    environment:
      PARSICACHE_PREDICTOR: http://model:8000/
    depends_on:
      model: {condition: service_healthy}

  proxy:
    environment:
      PARSICACHE_DESCRIBE_REQUESTS: "true"

  # About three days of trips, once, so that the model sees each hour again.
  loadgen:
    command: [parsicache, replay, "${PARSICACHE_TRACE:-citibike:2018-08}", --target, "http://proxy:8080"]
    environment:
      PARSICACHE_LIMIT: ${PARSICACHE_LIMIT:-200000}
      PARSICACHE_LOOP: ${PARSICACHE_LOOP:-false}
      PARSICACHE_DEFAULT_RATE: "1000"
