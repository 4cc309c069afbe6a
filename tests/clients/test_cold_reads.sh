#!/usr/bin/env bash
# aws cli, boto3, rclone and curl each fetch an object that is only on tape, behind a mount that outlasts their
# time-outs. Then the tape fails under each of them in mid-response, and each must say so.
#
# With --full the clients keep their defaults, the objects are 1 GiB and the mount takes 10 minutes. Without it, the
# mount takes 15 seconds and the clients are told to give up after 4.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

clients=(aws boto3 rclone curl)
if [ "${1:-}" = --full ]; then
  size=$((1 << 30)) mount_seconds=600 patience=
else
  size=$((40 << 20)) mount_seconds=15 patience=4
fi

fetch_aws() {
  aws s3 cp --no-progress "s3://vault/$1" "$2" ${patience:+--cli-read-timeout "$patience"}
}

fetch_boto3() {
  python3 - "$1" "$2" "$patience" <<'PYTHON'
import sys

import boto3
from botocore.config import Config

key, path, patience = sys.argv[1:]
config = Config(read_timeout=int(patience)) if patience else None
boto3.client("s3", config=config).download_file("vault", key, path)
PYTHON
}

# The short run's ranges begin at 0, 12, 24 and 36 MiB, so that some have a stub and some do not.
fetch_rclone() {
  rclone copy "tape:vault/$1" "$2.d" \
    ${patience:+--timeout "${patience}s" --multi-thread-cutoff 16M --multi-thread-chunk-size 12M} && mv "$2.d/$1" "$2"
}

fetch_curl() {
  curl --silent --show-error --fail -o "$2" ${patience:+--speed-limit 1 --speed-time "$patience"} \
    "$(aws s3 presign "s3://vault/$1")"
}

# Runs every client at once on its own object, and leaves each one's exit status in CLIENT.status.
fetch_all() {
  local client running=()
  for client in "${clients[@]}"; do
    rm -rf "$client.out" "$client.out.d"
    {
      if "fetch_$client" "$client" "$client.out" >"$client.log" 2>&1; then echo 0; else echo $?; fi >"$client.status"
    } &
    running+=($!)
  done
  wait "${running[@]}"
}

printf '[default]\ns3 =\n  signature_version = s3v4\n' >"$AWS_CONFIG_FILE"
head -c $size /dev/urandom >object.bin
start_server
aws s3 mb s3://vault
for client in "${clients[@]}"; do aws s3 cp --no-progress object.bin "s3://vault/$client"; done
tapewell flush
tapewell evict --all
stop_server

configure $'[[library]]\ntime_scale = 0\n'"mount_time = \"${mount_seconds}s\""
start_server
began=$SECONDS
fetch_all
for client in "${clients[@]}"; do
  [ "$(cat "$client.status")" = 0 ] || fail "$client gave up: $(cat "$client.log")"
  cmp object.bin "$client.out"
done
[ $((SECONDS - began)) -ge $mount_seconds ] || fail "the clients did not have to wait for the mount"
read_bytes=$(metric tapewell_drive_read_bytes_total)
[ "$read_bytes" = $((4 * size)) ] || fail "$read_bytes bytes were read from tape, not one pass of each object"
echo "All four waited ${mount_seconds} s for the mount, and were done after $((SECONDS - began)) s."

# One unreadable block, 21 MiB into each object.
tapewell evict --all
for client in "${clients[@]}"; do tapewell object "s3://vault/$client" --json; done | python3 -c '
import json, sys

text, faults = sys.stdin.read().strip(), []
while text:
    described, end = json.JSONDecoder().raw_decode(text)
    block = described["copies"][0]["segments"][0]["block"] + 42
    faults.append({"effect": "medium", "opcode": 8, "partition": 1, "blocks": [block, block], "always": True})
    text = text[end:].strip()
json.dump(faults, sys.stdout)' >faults.json
mv faults.json tapewell-data/library/
# By default rclone tries for minutes.
[ -z "$patience" ] || export RCLONE_RETRIES=1 RCLONE_LOW_LEVEL_RETRIES=2
fetch_all
for client in "${clients[@]}"; do
  [ "$(cat "$client.status")" != 0 ] || fail "$client reported success on a damaged tape"
done
[ -s curl.out ] || fail "the error did not come in mid-response"
cmp -n "$(stat -c %s curl.out)" object.bin curl.out
stop_server
