#!/usr/bin/env bash
# Packs the binary as a .deb, unpacks that, and runs the main job with what it holds. Nothing is installed.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"

export DPKG_DEB_COMPRESSOR_LEVEL=1
dpkg-deb --extract "$("$repository/docker/debian/build" "$binary" .)" root
packaged=$scratch/root/usr/bin/tapewell
"$packaged" config check --json root/etc/tapewell/tapewell.toml | grep -q '"data_dir": "/var/lib/tapewell"'
bash -n root/usr/share/bash-completion/completions/tapewell

sed "s|/usr/bin/tapewell|$packaged|" root/lib/systemd/system/tapewell.service >tapewell.service
complaints=$(systemd-analyze verify --man=no ./tapewell.service 2>&1 | grep tapewell || true)
[ -z "$complaints" ] || fail "$complaints"

TAPEWELL_BINARY=$packaged "$repository/tests/clients/test_main_job.sh"
