#!/usr/bin/env bash
# The recipes of docs/clients.md with the real clients, over HTTP and then over TLS, where most frame their uploads
# in another way. Everything is evicted between writing and reading. Names of clients as arguments select some.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
clients=("$@")
[ $# -gt 0 ] || clients=(aws boto3 rclone s3cmd restic)
unset "${!RESTIC_@}"

mkdir -p 'files/summer 2030' files/empty-ish
head -c $((9 << 20)) /dev/urandom >files/film.mov
head -c 100000 /dev/urandom >'files/summer 2030/été+100%.raw'
: >files/empty-ish/nothing
openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=127.0.0.1 \
  -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out certificate.pem 2>/dev/null
certificate=$scratch/certificate.pem

to_tape_only() {
  tapewell flush >/dev/null
  tapewell evict --all >/dev/null
}

same_as_files() {
  diff -r files "$1"
  rm -r "$1"
}

# says TEXT CMD...  CMD must succeed and mention TEXT
says() {
  [[ $("${@:2}") == *"$1"* ]]
}

with_aws() {
  local aws=(aws --ca-bundle "$certificate")
  aws configure set default.s3.signature_version s3v4
  "${aws[@]}" s3 mb "s3://$bucket"
  "${aws[@]}" s3 sync --quiet files "s3://$bucket/"
  to_tape_only
  [ -z "$("${aws[@]}" s3 sync --no-progress files "s3://$bucket/")" ] || fail "a second sync found work to do"
  "${aws[@]}" s3 sync --quiet "s3://$bucket/" back
  same_as_files back
  curl -sSf --cacert "$certificate" "$("${aws[@]}" s3 presign "s3://$bucket/film.mov")" | cmp - files/film.mov

  local written
  written=$(metric tapewell_drive_written_bytes_total)
  "${aws[@]}" s3 cp --quiet "s3://$bucket/film.mov" "s3://$bucket/film.mov" --storage-class GLACIER
  to_tape_only
  [ $(($(metric tapewell_drive_written_bytes_total) - written)) -lt $((1 << 20)) ] || fail "a new class rewrote the data"
  refused InvalidObjectState "${aws[@]}" s3api get-object --bucket "$bucket" --key film.mov film.mov
  "${aws[@]}" s3api restore-object --bucket "$bucket" --key film.mov --restore-request Days=1
  wait_until says expiry-date "${aws[@]}" s3api head-object --bucket "$bucket" --key film.mov
  "${aws[@]}" s3 cp "s3://$bucket/film.mov" - | cmp - files/film.mov
  "${aws[@]}" s3 rb --force "s3://$bucket" >/dev/null
}

with_boto3() {
  AWS_CA_BUNDLE=$certificate python3 "$repository/tests/clients/boto3_recipe.py" "$bucket" files/film.mov
}

all_restored() {
  [ "$(rclone backend restore-status "tape:$bucket" | grep -c '"IsRestoreInProgress": false')" = 3 ]
}

with_rclone() {
  local -x RCLONE_CONFIG_TAPE_ENDPOINT=$AWS_ENDPOINT_URL RCLONE_CA_CERT=$certificate
  rclone sync --s3-upload-cutoff 5M files "tape:$bucket"
  to_tape_only
  rclone check --quiet files "tape:$bucket"
  rclone check --quiet --download files "tape:$bucket"
  rclone settier GLACIER "tape:$bucket" --s3-provider AWS
  to_tape_only
  refused 'restore first' rclone cat --retries 1 "tape:$bucket/film.mov"
  rclone backend restore "tape:$bucket" -o priority=Bulk -o lifetime=1 >/dev/null
  wait_until all_restored
  rclone sync "tape:$bucket" back
  same_as_files back
  rclone purge "tape:$bucket"
}

with_s3cmd() {
  cat >s3cfg <<END
[default]
access_key = $AWS_ACCESS_KEY_ID
secret_key = $AWS_SECRET_ACCESS_KEY
host_base = $address
host_bucket = $address
use_https = $([ "$scheme" = https ] && echo True || echo False)
ca_certs_file = $certificate
END
  local s3cmd=(s3cmd --config s3cfg)
  "${s3cmd[@]}" mb "s3://$bucket"
  "${s3cmd[@]}" sync --quiet --multipart-chunk-size-mb 5 files/ "s3://$bucket/files/"
  "${s3cmd[@]}" put --quiet --storage-class GLACIER files/film.mov "s3://$bucket/archive/"
  to_tape_only
  "${s3cmd[@]}" sync --quiet "s3://$bucket/files/" back/
  same_as_files back
  "${s3cmd[@]}" restore --quiet --recursive --restore-days 1 "s3://$bucket/archive/"
  wait_until "${s3cmd[@]}" get --quiet --force "s3://$bucket/archive/film.mov" film.mov 2>/dev/null
  cmp film.mov files/film.mov
  says GLACIER "${s3cmd[@]}" info "s3://$bucket/archive/film.mov" || fail "s3cmd info does not show the class"
  "${s3cmd[@]}" rb --quiet --recursive --force "s3://$bucket"
}

with_restic() {
  local -x RESTIC_REPOSITORY=s3:$AWS_ENDPOINT_URL/$bucket RESTIC_PASSWORD=test-password
  local restic=(restic --quiet --no-cache --cacert "$certificate")
  "${restic[@]}" init >/dev/null
  "${restic[@]}" backup files
  to_tape_only
  "${restic[@]}" check --read-data
  to_tape_only
  "${restic[@]}" restore latest --target back
  same_as_files back/files
}

for scheme in http https; do
  [ $scheme = http ] || configure $'[tls]\ncertificate = "certificate.pem"\nkey = "key.pem"\n[[library]]\ntime_scale = 0'
  export AWS_ENDPOINT_URL=$scheme://$address
  start_server
  for client in "${clients[@]}"; do
    echo "== $client over $scheme"
    bucket=$client-$scheme
    "with_$client"
  done
  stop_server
done
