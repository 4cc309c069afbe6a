#!/usr/bin/env bash
# The README's quick start, as written and with no configuration, so on ports 9000 and 9001. Its install line is
# covered by tests/installs.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

block() { awk -v wanted="$1" '/^```/ { inside = !inside; number += inside; next } inside && number == wanted' "$repository/README.md"; }

unset TAPEWELL_ACCESS_KEY TAPEWELL_SECRET_KEY AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY AWS_DEFAULT_REGION
export TAPEWELL_CONFIG=/dev/null
eval "exec $(block 1 | grep '^tapewell serve')" >server.log 2>&1 &
server=$!
has_started() { kill -0 "$server" || fail "the server did not start" && grep -qs 'rclone mkdir' server.log; }
wait_until has_started

eval "$(grep '^  export AWS_' server.log)"
block 2 | grep -q '^cmp ' || fail "the README's second block is not the quick start"
eval "$(block 2)" >quick-start.log
[ -f tapewell-data/root-key.json ] || fail "the data is not in ./tapewell-data"
stop_server
