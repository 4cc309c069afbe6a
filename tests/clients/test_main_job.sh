#!/usr/bin/env bash
# S3 in, tape, restore, S3 out, with the real aws cli and rclone, set up by the very lines that the server prints.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

unset TAPEWELL_ACCESS_KEY TAPEWELL_SECRET_KEY AWS_ACCESS_KEY_ID AWS_SECRET_ACCESS_KEY "${!RCLONE_CONFIG_TAPE_@}"
start_server
wait_until grep -q 'rclone mkdir' server.log
eval "$(grep -E '^  (export|aws|rclone) ' server.log)"

size=$((20 << 20))
head -c $size /dev/urandom >big.bin
mkdir -p 'photos/summer 2030'
for number in 1 2 3; do head -c $((number * 100000)) /dev/urandom >"photos/summer 2030/été+$number.raw"; done

aws s3 cp --no-progress big.bin s3://vault/ --storage-class GLACIER
rclone copy photos tape:vault/photos
rclone copyto big.bin tape:vault/deep/big.bin --s3-storage-class DEEP_ARCHIVE
tapewell flush
tapewell evict --all
stop_server
start_server

refused InvalidObjectState aws s3api get-object --bucket vault --key big.bin out.bin
aws s3api restore-object --bucket vault --key big.bin --restore-request Days=1
is_restored() {
  aws s3api head-object --bucket vault --key "$1" --query Restore --output text |
    grep -q '^ongoing-request="false", expiry-date=".* 00:00:00 GMT"$'
}
wait_until is_restored big.bin
aws s3 cp --no-progress s3://vault/big.bin out.bin
cmp big.bin out.bin
[ "$(metric tapewell_drive_read_bytes_total)" -ge $size ] || fail "the object did not come from tape"

rclone copy tape:vault/photos photos-back
diff -r photos photos-back

refused InvalidObjectState aws s3api get-object --bucket vault --key deep/big.bin deep.bin
rclone backend restore tape:vault/deep -o priority=Bulk -o lifetime=1
wait_until is_restored deep/big.bin
rclone copyto tape:vault/deep/big.bin deep.bin
cmp big.bin deep.bin
stop_server
