#!/usr/bin/env bash
# cp, ls and rsync on `tapewell ltfs mount`.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
needs_fuse

# The mount takes the server's place, so that it is ended if the test fails.
mount_tape() {
  tapewell ltfs mount "$@" NEW001L9.tape mnt 2>>server.log &
  server=$!
  wait_until mountpoint -q mnt
}
unmount_tape() {
  fusermount3 -u mnt
  wait "$server" || fail "the mount ended with status $?"
  server=
}
end_mount() {
  local status=$?
  fusermount3 -uz "$scratch/mnt" 2>/dev/null || true
  clean_up $status
}
trap end_mount EXIT

mkdir -p mnt tree/{empty,deep/er}
for number in 1 2 3 4; do head -c $((20000000 + number)) /dev/urandom >"tree/big$number"; done
echo text >'tree/deep/er/a: café'
touch -d 1969-07-20 tree/nothing
ln -s deep/er tree/link
tapewell ltfs format --capacity '300 MB' NEW001L9.tape

mount_tape --write
writers=()
for number in 1 2 3 4; do
  cp "tree/big$number" mnt/ &
  writers+=($!)
done
for writer in "${writers[@]}"; do wait "$writer"; done
cmp tree/big3 mnt/big3
rsync -a tree/ mnt/synced/
sync mnt
tapewell ltfs ls NEW001L9.tape synced/big4 2>/dev/null | grep -q 20000004
mv mnt/big1 mnt/renamed
rm mnt/big2
refused 'No space left' dd if=/dev/zero of=mnt/endless bs=1M count=400
refused 'in use' tapewell ltfs mount NEW001L9.tape tree/empty
unmount_tape
tapewell ltfs check --data NEW001L9.tape

before=$(sha256sum NEW001L9.tape)
mount_tape
[ "$(cd mnt && echo ./*)" = './big3 ./big4 ./endless ./renamed ./synced' ] || fail "the listing is wrong"
cmp tree/big1 mnt/renamed
changes=$(rsync -rlt --checksum --dry-run --itemize-changes mnt/synced/ tree/)
[ -z "$changes" ] || fail "these differ: $changes"
refused 'Read-only' touch mnt/new
stop_server
! mountpoint -q mnt || fail "SIGTERM left it mounted"
[ "$before" = "$(sha256sum NEW001L9.tape)" ] || fail "a read-only mount changed the cartridge"

start_server
refused 'in use' tapewell ltfs mount tapewell-data/library/TW0001L9.tape mnt
stop_server
