#!/usr/bin/env bash
# The web console, in headless Chromium.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
# shellcheck source=tests/clients/busy.sh
source "$repository/tests/clients/busy.sh"

configure $'[policy]\nmigrate_after = "1 day"\n[[library]]\ntime_scale = 0'
start_server
make_history 1
CONSOLE_URL=http://$admin_address PYTHONDONTWRITEBYTECODE=1 pytest -q -p no:cacheprovider "$repository/tests/clients/console"
stop_server
