#!/usr/bin/env bash
# Migration throughput of 1, 2 and 3 nodes, each with one modelled drive of a shared virtual library.
#   tests/bench/cluster.sh [MB/s of a drive] [objects of 32 MiB]
# The objects are staged first, and what is timed is `tapewell flush`. It needs twice their size on disk.
if [ -z "${TAPEWELL_TEST_POSTGRES:-}" ]; then exec "$(dirname "$0")/../postgres" run "$0" "$@"; fi
postgres=$TAPEWELL_TEST_POSTGRES
rate=${1:-20}
objects=${2:-48}
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/../clients/site.sh"

nodes=()
trap 'status=$?; kill -KILL "${nodes[@]}" 2>/dev/null || true; set +e; (exit $status); clean_up' EXIT
head -c 32M /dev/urandom >object

put() {
  curl -sSf -X PUT --aws-sigv4 aws:amz:us-east-1:s3 --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
    -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' "http://$address/$1" "${@:2}"
}

start_node() {
  address=127.0.0.1:$(free_port)
  admin_address=127.0.0.1:$(free_port)
  configure "
data_dir = 'site/node-$2'
node = 'node-$2'
database = '$postgres/site_$1'
[cache]
path = 'site/cache'
capacity = '$((objects * 80)) MiB'
[policy]
migrate_after = '1h'
[[library]]
path = 'site/library'
drives = 3
own_drives = [$2]
capacity = '30 GB'
time_scale = 0
rate = '$rate MB/s'"
  start_server
  nodes+=("$server")
}

echo "nodes  seconds  MB/s  of one node's"
for count in 1 2 3; do
  psql --no-psqlrc --quiet --command "CREATE DATABASE site_$count" "$postgres/postgres"
  for number in $(seq "$count"); do start_node "$count" "$number"; done
  put vault
  for number in $(seq "$objects"); do put "vault/$number" --upload-file object; done

  began=$EPOCHREALTIME
  tapewell flush >/dev/null
  seconds=$(awk "BEGIN { print $EPOCHREALTIME - $began }")
  [ "$(metric tapewell_unarchived_bytes)" = 0 ] || fail "the flush left data behind"
  awk "BEGIN { printf \"%5d  %7.1f  %4.1f  %.2f\n\", $count, $seconds, $objects * 33.554432 / $seconds, ${alone:=$seconds} / $seconds }"

  for server in "${nodes[@]}"; do stop_server; done
  nodes=()
  rm -rf site
done
