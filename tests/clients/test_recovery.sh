#!/usr/bin/env bash
# Runs the commands of docs/recovery.md, and those of docs/tape-format.md that need no Tapewell, on a site that burnt down.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

configure $'[[library]]\ntime_scale = 0\ncapacity = "30 MB"'
start_server
mkdir -p original/reports
for number in {1920..2030}; do echo "report $number" >"original/reports/$number.pdf"; done
head -c 30000000 /dev/urandom >original/film.mov
aws s3 mb s3://vault
rclone copy --exclude film.mov original tape:vault
tapewell flush
tapewell catalog backup catalog-backup.sqlite
aws s3 cp --quiet original/film.mov s3://vault/
tapewell flush
stop_server
mkdir salvage
mv tapewell-data/library/*.tape salvage
rm -r tapewell-data

page=$repository/docs/recovery.md
eval "$(block "$page" 1)"
start_server
eval "$(block "$page" 2)" >listing
cmp 2030.pdf original/reports/2030.pdf
[ "$(grep -c reports/ listing)" -ge 111 ] || fail "the listing is short"
stop_server
eval "$(block "$page" 3)"

rm -r tapewell-data/catalog.sqlite* tapewell-data/cache
eval "$(block "$page" 4)"
start_server
rclone check --download original tape:vault
stop_server

eval "$(block "$page" 5)"
eval "$(block "$page" 6)" >/dev/null
eval "$(block "$page" 7)"
diff -r original/reports files/vault/reports
cmp film.mov original/film.mov

# What any LTFS software would show.
tapewell ltfs extract salvage/TW0001L9.tape tape
tapewell ltfs extract salvage/TW0002L9.tape tape
mkdir by-hand
cd by-hand
eval "$(block "$repository/docs/tape-format.md" 1 | sed "s|/mnt/tape|$scratch/tape|g")" >keys
cmp film.mov ../original/film.mov
diff -r ../original/reports ./*/vault/reports
grep -q $'^reports/2030.pdf\tvault/reports/2030.pdf$' keys
