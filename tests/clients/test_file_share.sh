#!/usr/bin/env bash
# Runs the recipes of docs/file-share.md, with reads that have to wait for the robot.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
needs_fuse
page=$repository/docs/file-share.md
helpers=()
end_helpers() {
  local status=$?
  [ ${#helpers[@]} = 0 ] || kill "${helpers[@]}" 2>/dev/null || true
  fusermount3 -uz "$scratch/archive" 2>/dev/null || true
  clean_up $status
}
trap end_helpers EXIT

configure $'[recall]\nkeep_loaded = "0s"\n[[library]]\ntime_scale = 0\nmount_time = "2s"'
start_server
aws s3 mb s3://vault
for name in local smb nfs; do head -c 9000000 /dev/urandom >"$name"; done
eval "$(block "$page" 1)"
cp local smb nfs archive/
is_uploaded() { [ "$(aws s3 ls s3://vault/ | grep -c ' 9000000 ')" = 3 ]; }
wait_until is_uploaded
fusermount3 -u archive
rm -r rclone-cache
tapewell flush
tapewell evict --all
eval "$(block "$page" 1)"

# Fails unless the command reads at least a whole file from tape.
cold() {
  local before
  before=$(metric tapewell_drive_read_bytes_total)
  "$@"
  [ $(($(metric tapewell_drive_read_bytes_total) - before)) -ge 9000000 ] || fail "this read nothing from tape: $*"
}
cold cmp local archive/local

port=$(free_port)
mkdir samba
{
  printf '[global]\ninterfaces = 127.0.0.1\nbind interfaces only = yes\nsmb ports = %s\ndisable netbios = yes\n' "$port"
  printf 'map to guest = bad user\nguest account = %s\nguest ok = yes\nload printers = no\n' "$(id -un)"
  for kind in 'lock directory' 'state directory' 'cache directory' 'pid directory' 'private dir' 'ncalrpc dir'; do
    echo "$kind = $scratch/samba"
  done
  block "$page" 1 ini | sed "s|/srv/archive|$scratch/archive|"
} >smb.conf
# It ends by signalling its whole process group, so it gets one of its own.
setsid smbd --foreground --no-process-group --configfile smb.conf --log-basename samba </dev/null &
helpers+=($!)
smb() { smbclient --configfile smb.conf --no-pass --port "$port" --timeout 180 //127.0.0.1/archive --command "$1"; }
wait_until smb ls >/dev/null 2>&1
cold smb 'get smb smb.back; put smb written-over-smb'
cmp smb smb.back
cmp smb archive/written-over-smb

port=$(free_port)
eval "exec $(block "$page" 2 | sed "s/2049/$port/")" 2>nfs.log &
helpers+=($!)
options="?version=3&nfsport=$port&mountport=$port&auto-traverse-mounts=0"
wait_until nfs-ls "nfs://127.0.0.1/$options" >/dev/null 2>&1
cold nfs-cp "nfs://127.0.0.1//nfs$options" nfs.back
cmp nfs nfs.back
