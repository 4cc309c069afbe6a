# shellcheck shell=bash
# Sourced after site.sh: a small site with some history, and work to keep it busy.

# `s3 METHOD PATH [CURL OPTIONS]` costs far less than starting aws cli.
s3() {
  curl -sSf -o /dev/null --aws-sigv4 aws:amz:us-east-1:s3 --user "$AWS_ACCESS_KEY_ID:$AWS_SECRET_ACCESS_KEY" \
    -H 'x-amz-content-sha256: UNSIGNED-PAYLOAD' -X "$1" "$AWS_ENDPOINT_URL/$2" "${@:3}"
}

# Leaves `reels` objects of 12 MiB in each of footage/2029/ (STANDARD) and footage/masters/ (GLACIER), on tape only.
make_history() {
  local reels=$1 reel
  head -c 12M /dev/urandom >reel.mov
  s3 PUT footage
  s3 PUT microscopy
  for reel in $(seq -w 1 "$reels"); do
    s3 PUT "footage/2029/day-$reel.mov" -T reel.mov
    s3 PUT "footage/masters/reel-$reel.mov" -T reel.mov -H 'x-amz-storage-class: GLACIER'
  done
  tapewell flush
  tapewell evict --all
}

# One upload, one download from tape, and one refusal.
work_once() {
  s3 PUT "microscopy/run-$1/stack.tif" -T reel.mov
  s3 GET "footage/2029/day-$1.mov"
  refused 403 s3 GET "footage/masters/reel-$1.mov"
}
