#!/usr/bin/env bash
# Replication to two S3 servers that are not Tapewell: moto, which keeps versions and tags, and rclone, which checks
# signatures.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

far_port=$(free_port)
far() { aws --endpoint-url "http://127.0.0.1:$far_port" "$@"; }
moto_server -H 127.0.0.1 -p "$far_port" >moto.log 2>&1 &
moto=$!
plain_port=$(free_port)
mkdir -p plain/copy
rclone serve s3 --addr "127.0.0.1:$plain_port" --auth-key plain-key,plain-secret plain >rclone.log 2>&1 &
plain=$!
trap 'status=$?; kill "$moto" "$plain" || true; set +e; (exit $status); clean_up' EXIT
wait_until curl -s -o /dev/null "http://127.0.0.1:$far_port"
wait_until curl -s -o /dev/null "http://127.0.0.1:$plain_port"

configure "
[[library]]
time_scale = 0
[[remote]]
name = 'far'
endpoint = 'http://127.0.0.1:$far_port'
access_key = 'far-key'
secret_key = 'far-secret'
part_size = '5 MiB'
[[remote]]
name = 'plain'
endpoint = 'http://127.0.0.1:$plain_port'
access_key = 'plain-key'
secret_key = 'plain-secret'"
start_server
for side in aws far; do
  $side s3 mb s3://vault
  $side s3api put-bucket-versioning --bucket vault --versioning-configuration Status=Enabled
done
tapewell policy set s3://vault --replicate-to far --replicate-deletions true
for prefix in 'a b' in-parts gone; do tapewell policy set "s3://vault/$prefix" --replicate-to far,plain/copy; done

head -c 12000000 /dev/urandom >large
echo one >one
echo two, longer >two
aws s3 cp --quiet large s3://vault/in-parts
aws s3api put-object --bucket vault --key whole --body large >/dev/null
aws s3api put-object --bucket vault --key 'a b+é' --body one >/dev/null
aws s3api put-object --bucket vault --key 'a b+é' --body two --content-type text/plain --metadata by=ann --tagging k=v >/dev/null
aws s3api put-object-tagging --bucket vault --key whole --tagging 'TagSet=[{Key=later,Value=yes}]' >/dev/null
aws s3api put-object-tagging --bucket vault --key in-parts --tagging 'TagSet=[{Key=later,Value=yes}]' >/dev/null
aws s3api delete-object-tagging --bucket vault --key in-parts >/dev/null
aws s3 cp --quiet one s3://vault/gone
aws s3 rm --quiet s3://vault/gone
is_drained() { [ "$(metric tapewell_replication_backlog_changes)" = 0 ]; }
wait_until is_drained

same() { diff <(aws s3api "$@" --bucket vault) <(far s3api "$@" --bucket vault) || fail "the sides differ in: $*"; }
same list-object-versions --query '[sort_by(Versions, &Size)[].[Key, Size, IsLatest], DeleteMarkers[].Key]'
same head-object --key 'a b+é' --query '[ContentType, Metadata, ETag]'
same head-object --key in-parts --query ETag
same get-object-tagging --key 'a b+é' --query TagSet
same get-object-tagging --key whole --query TagSet
far s3 cp s3://vault/whole - | cmp - large
[ "$(aws s3api head-object --bucket vault --key whole --query ReplicationStatus --output text)" = COMPLETED ] ||
  fail "the object is not shown as replicated"
cmp plain/copy/in-parts large
cmp 'plain/copy/a b+é' two
[ ! -e plain/copy/gone ] || fail "the deletion did not arrive"
stop_server
