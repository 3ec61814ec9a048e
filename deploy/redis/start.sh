#!/bin/sh
# Starts Redis with a memory limit that fits the proxy's capacity. Arguments go to redis-server.
#
# The limit is twice the capacity and 256 MiB more, since Redis's allocator rounds sizes up and each
# entry also has a key and header fields. A capacity in objects counts 512 KiB for each.
# PARSICACHE_REDIS_MEMORY, in Redis's own notation, takes the place of all this.
set -eu

capacity_in_file() {
  # Only the keys above the first table are the proxy's own options.
  awk '/^[ \t]*\[[[:alpha:][]/ { exit }
       sub(/^[ \t]*capacity[ \t]*=/, "") { sub(/#.*/, ""); print; exit }' "$PARSICACHE_CONFIG"
}

limit_for() {
  printf '%s\n' "$1" | awk '{
    text = tolower($0); gsub(/[^0-9a-z.]/, "", text)
    unit = text; sub(/^[0-9.]+/, "", unit)
    number = substr(text, 1, length(text) - length(unit))
    factor = unit == "" ? 512 * 1024 : (unit ~ /i/ ? 1024 : 1000) ^ index("kmgt", substr(unit, 1, 1))
    printf "%.0fmb\n", 2 * number * factor / 2 ^ 20 + 256
  }'
}

capacity=${PARSICACHE_CAPACITY:-$(capacity_in_file)}
limit=${PARSICACHE_REDIS_MEMORY:-$(limit_for "${capacity:-256MiB}")}

# The proxy chooses what to evict. Should Redis fill up all the same, a body that it drops is a miss.
# The official image's entrypoint gives up root before it starts the server.
exec $(command -v docker-entrypoint.sh) redis-server --save "" --appendonly no --protected-mode no \
  --maxmemory "$limit" --maxmemory-policy allkeys-lru "$@"
