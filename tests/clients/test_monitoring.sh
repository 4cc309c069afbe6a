#!/usr/bin/env bash
# The metrics, alert rules and dashboard, against a real Prometheus that scrapes a busy gateway.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
# shellcheck source=tests/clients/busy.sh
source "$repository/tests/clients/busy.sh"
monitoring=$repository/docker/monitoring

promtool test rules "$monitoring/alerts-test.yml"

# The small cartridges and the unused remote are there for their metrics: a forecast, and a lag.
configure "[[library]]
time_scale = 0
capacity = '100 GB'
[[remote]]
name = 'far'
endpoint = 'http://127.0.0.1:$(free_port)'
access_key = 'unused'
secret_key = 'unused'"
start_server
prometheus_address=127.0.0.1:$(free_port)
sed "s|tapewell:9001|$admin_address|; s|15s|1s|; s|alerts.yml|$monitoring/&|" "$monitoring/prometheus.yml" >prometheus.yml
prometheus --config.file prometheus.yml --storage.tsdb.path prometheus --web.listen-address "$prometheus_address" \
  --log.level warn &
prometheus=$!
disown
trap 'status=$?; kill -KILL $prometheus; (exit $status); clean_up' EXIT

make_history 3
scrapes() { promtool query instant "http://$prometheus_address" 'sum_over_time(up[1h])' 2>/dev/null | awk 'NF { print $(NF - 1) }'; }
scraped_since() { [ "$(scrapes)" -gt "$1" ] 2>/dev/null; }
wait_until scraped_since 0
for round in 1 2 3; do
  work_once $round
  tapewell flush
  wait_until scraped_since "$(scrapes)"
done

curl -sSf "http://$admin_address/metrics" >metrics.txt
promtool check metrics <metrics.txt
if grep -E 'footage|microscopy|reel-|TESTROOT' metrics.txt; then fail "a label holds a client's text"; fi
python "$repository/tests/clients/check_queries.py" "http://$prometheus_address" "$monitoring"
stop_server
