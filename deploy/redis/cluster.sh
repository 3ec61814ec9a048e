#!/bin/sh
# Keeps the nodes that are named as arguments joined in one Redis Cluster:
#
#   cluster.sh watch HOST:PORT...   runs until it is stopped
#   cluster.sh check HOST:PORT...   exits 0 if the cluster is whole
#
# Nodes remember each other by address, and a container may get another address whenever it starts.
# So the nodes are introduced to each other again whenever the cluster is not whole. If that does not
# help, as when a node has lost its identity, the cluster is emptied and formed anew. Its content is
# only a cache, and the proxies fetch it again.
set -u
action=$1
shift
nodes=$*
introductions_before_starting_over=8

ask() {
  asked=$1
  shift
  timeout 5 redis-cli -u "redis://$asked" "$@" 2>/dev/null
}

# Sets $addresses to the IP:PORT of every node. Fails if one of them does not answer.
find_addresses() {
  addresses=
  for node in $nodes; do
    address=$(ask "$node" client info | sed -n 's/.* laddr=\([^ ]*\) .*/\1/p')
    [ -n "$address" ] || return 1
    addresses="$addresses $address"
  done
}

is_whole() {
  for node in $addresses; do
    ask "$node" cluster info | grep -q cluster_state:ok || return 1
    known=$(ask "$node" cluster nodes)
    for address in $addresses; do
      case $known in *" $address@"*) ;; *) return 1 ;; esac
    done
  done
}

is_unformed() {
  for node in $addresses; do
    ask "$node" cluster info | grep -q cluster_slots_assigned:0 || return 1
  done
}

introduce() {
  echo "introducing the nodes to each other at$addresses"
  for node in $addresses; do
    for other in $addresses; do
      [ "$other" = "$node" ] || ask "$node" cluster meet "${other%:*}" "${other##*:}" >/dev/null
    done
  done
}

form_anew() {
  echo "forming an empty cluster of$addresses"
  for node in $addresses; do
    ask "$node" flushall >/dev/null
    ask "$node" cluster reset hard >/dev/null
  done
  timeout 30 redis-cli --cluster create $addresses --cluster-yes >/dev/null
}

if [ "$action" = check ]; then
  find_addresses && is_whole
  exit
fi

trap 'exit 0' TERM INT
introductions=0
while true; do
  if ! find_addresses || is_whole; then
    introductions=0
  elif is_unformed || [ $introductions -ge $introductions_before_starting_over ]; then
    form_anew
    introductions=0
  else
    introduce
    introductions=$((introductions + 1))
  fi
  sleep 2 &
  wait $!
done
