#!/bin/sh
# Keeps the nodes that are named as arguments joined in one Redis Cluster:
#
#   cluster.sh watch HOST:PORT...   runs until it is stopped, and never deletes a key
#   cluster.sh check HOST:PORT...   exits 0 if the cluster is whole
#   cluster.sh reset HOST:PORT...   DELETES EVERY KEY on the nodes, and forms the cluster anew
#
# Nodes remember each other by address, and a container may get another address whenever it starts.
# So `watch` introduces the nodes to each other again whenever the cluster is not whole. It forms a
# cluster only from nodes that have no slots and no keys.
set -u
pause=${CLUSTER_PAUSE:-2} # Seconds between two looks at the nodes.
introductions_before_advice=8

usage() {
  echo "usage: $0 watch|check|reset HOST:PORT..." >&2
  exit 2
}

ask() {
  asked=$1
  shift
  timeout 5 redis-cli -u "redis://$asked" "$@" 2>/dev/null
}

# Sets $members to the ID@IP:PORT of every node, and $addresses to the IP:PORT. Fails if one of them
# does not answer.
find_nodes() {
  members= addresses=
  for node in $nodes; do
    address=$(ask "$node" client info | sed -n 's/.* laddr=\([^ ]*\) .*/\1/p')
    id=$(ask "$node" cluster myid | grep -x '[0-9a-f]\{40\}')
    [ -n "$address" ] && [ -n "$id" ] || return 1
    members="$members $id@$address" addresses="$addresses $address"
  done
}

# Nodes are matched by ID, since they may announce other addresses than we use. The state alone does
# not tell: a node that has found a stranger at a peer's address still calls the cluster ok.
is_whole() {
  for node in $nodes; do
    ask "$node" cluster info | grep -q cluster_state:ok || return 1
    reached=$(ask "$node" cluster nodes | grep ' connected' | grep -v noaddr | cut -d ' ' -f 1)
    for member in $members; do
      case $reached in *"${member%@*}"*) ;; *) return 1 ;; esac
    done
  done
}

is_blank() {
  for node in $nodes; do
    ask "$node" cluster info | grep -q cluster_slots_assigned:0 || return 1
    [ "$(ask "$node" dbsize)" = 0 ] || return 1
  done
}

# Only nodes that know each other already. If two clusters met, they would settle who has each slot,
# and the loser would delete its keys.
introduce() {
  for node in $nodes; do
    peers=$(ask "$node" cluster nodes | grep -v myself | cut -d ' ' -f 1)
    for member in $members; do
      address=${member#*@}
      case $peers in
        *"${member%@*}"*) ask "$node" cluster meet "${address%:*}" "${address##*:}" >/dev/null ;;
      esac
    done
  done
}

form() {
  echo "forming an empty cluster of$addresses"
  for node in $nodes; do
    ask "$node" cluster reset hard >/dev/null
  done
  timeout 30 redis-cli --cluster create $addresses --cluster-yes >/dev/null
}

watch() {
  trap 'exit 0' TERM INT
  introductions=0
  while true; do
    if ! find_nodes; then
      : # Nothing can be done until it is back.
    elif is_whole; then
      introductions=0
    elif is_blank; then
      form
    else
      [ $introductions -ne 0 ] || echo "introducing the nodes to each other at$addresses"
      [ $introductions -ne $introductions_before_advice ] ||
        echo "the nodes do not join. To delete all their keys and start anew: sh $0 reset $nodes"
      introduce
      introductions=$((introductions + 1))
    fi
    sleep "$pause" &
    wait $!
  done
}

# A client's write, or a `watch` that finds the nodes blank, can spoil an attempt.
reset() {
  for _attempt in 1 2 3; do
    find_nodes || break
    for node in $nodes; do
      ask "$node" flushall >/dev/null
    done
    form
    for _second in 1 2 3 4 5 6 7 8 9 10; do
      find_nodes && is_whole && return
      sleep 1
    done
  done
  echo "no cluster was formed; every node must answer, and have cluster-enabled set" >&2
  return 1
}

[ $# -ge 2 ] || usage
action=$1
shift
nodes=$*
case $action in
  watch) watch ;;
  check) find_nodes && is_whole ;;
  reset) reset ;;
  *) usage ;;
esac
