# shellcheck shell=bash
# Sourced by a client script. Moves to a scratch directory, puts `tapewell` on PATH, points aws cli and the rclone
# remote `tape:` at a site of its own, and cleans up at exit.
#   configure [TOML]   write tapewell.toml: the ports, then TOML
#   start_server       and wait until it is ready
#   stop_server        SIGTERM, which must end in success
#   wait_until CMD...  poll, for up to three minutes
#   refused TEXT CMD...  CMD must fail and mention TEXT
#   block PAGE N [LANGUAGE]  print the Nth code block of a page
#   needs_fuse         skip the script where nothing can be mounted
# TAPEWELL_BINARY names the binary to test, if not the one that `cargo test --workspace` leaves.
set -euo pipefail

repository=$(realpath "$(dirname "${BASH_SOURCE[0]}")/../..")
binary=$(realpath "${TAPEWELL_BINARY:-${CARGO_TARGET_DIR:-$repository/target}/debug/tapewell-under-test}")
scratch=$(mktemp -d)
server=
cd "$scratch"
mkdir bin
ln -s "$binary" bin/tapewell
export PATH=$scratch/bin:$PATH

# Below the range that outgoing connections use, so that it stays free across a restart.
free_port() {
  local port
  for _ in {1..100}; do
    port=$((2000 + SRANDOM % 7000))
    if ! grep -qsx "$port" "$scratch/ports" && ! (: <"/dev/tcp/127.0.0.1/$port") 2>/dev/null; then
      echo "$port" | tee -a "$scratch/ports"
      return
    fi
  done
  return 1
}
address=127.0.0.1:$(free_port)
admin_address=127.0.0.1:$(free_port)

# The developer's own settings must not send a test to a real site.
unset "${!AWS_@}" "${!RCLONE_@}" "${!TAPEWELL_@}" JOURNAL_STREAM
export no_proxy=127.0.0.1,localhost NO_PROXY=127.0.0.1,localhost
export TAPEWELL_CONFIG=$scratch/tapewell.toml TAPEWELL_ACCESS_KEY=TESTROOTACCESSKEY TAPEWELL_SECRET_KEY=test-root-secret
export AWS_ACCESS_KEY_ID=$TAPEWELL_ACCESS_KEY AWS_SECRET_ACCESS_KEY=$TAPEWELL_SECRET_KEY AWS_DEFAULT_REGION=us-east-1
export AWS_ENDPOINT_URL=http://$address AWS_EC2_METADATA_DISABLED=true
export AWS_CONFIG_FILE=$scratch/aws-config AWS_SHARED_CREDENTIALS_FILE=$scratch/aws-credentials
export RCLONE_CONFIG=/dev/null RCLONE_CONFIG_TAPE_TYPE=s3 RCLONE_CONFIG_TAPE_PROVIDER=Other
export RCLONE_CONFIG_TAPE_ENV_AUTH=true RCLONE_CONFIG_TAPE_ENDPOINT=$AWS_ENDPOINT_URL

fail() {
  echo "FAILED: $*" >&2
  exit 1
}

configure() {
  printf 'listen = "%s"\nadmin_listen = "%s"\n%s\n' "$address" "$admin_address" "${1:-}" >"$TAPEWELL_CONFIG"
}
configure $'[[library]]\ntime_scale = 0'

wait_until() {
  local deadline=$((SECONDS + 180))
  until "$@"; do
    [ $SECONDS -lt $deadline ] || fail "gave up waiting for: $*"
    sleep 0.2
  done
}

refused() {
  local output
  if output=$("${@:2}" 2>&1); then fail "this should have been refused: ${*:2}"; fi
  [[ $output == *"$1"* ]] || fail "expected $1 from ${*:2}, but got: $output"
}

block() {
  awk -v fence="\`\`\`${3:-sh}" -v wanted="$2" '/^```/ { inside = $0 == fence && ++seen == wanted; next } inside' "$1" | grep .
}

needs_fuse() {
  if [ ! -w /dev/fuse ] || [ "$(id -u)" != 0 ]; then
    echo "skipped: it needs root and /dev/fuse"
    exit 0
  fi
}

server_is_ready() {
  kill -0 "$server" || fail "the server ended while starting"
  curl -sf -o /dev/null "http://$admin_address/readyz"
}

start_server() {
  tapewell serve >>"$scratch/server.log" 2>&1 &
  server=$!
  wait_until server_is_ready
}

stop_server() {
  kill -TERM "$server"
  wait "$server" || fail "the server ended with status $?"
  server=
}

# The sum over all labels.
metric() {
  curl -sf "http://$admin_address/metrics" | awk -v name="$1" '$1 ~ "^" name "($|[{])" { sum += $NF } END { printf "%.0f\n", sum }'
}

clean_up() {
  local status=${1:-$?}
  if [ -n "$server" ]; then
    kill -KILL "$server" 2>/dev/null || true
    wait "$server" 2>/dev/null || true
  fi
  if [ "$status" = 0 ]; then echo "ok: $(basename "$0")"; else tail -n 60 "$scratch/server.log" >&2 || true; fi
  rm -rf "$scratch"
}
trap clean_up EXIT
trap 'exit 1' INT TERM
