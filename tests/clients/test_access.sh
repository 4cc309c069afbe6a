#!/usr/bin/env bash
# What docs/access.md and docs/endpoint.md promise, with real clients and their own signing code.
# shellcheck source=tests/clients/site.sh
source "$(dirname "$0")/site.sh"
configure $'[s3]\nsignature_v2 = true\n[[library]]\ntime_scale = 0'
start_server
mkdir files
head -c $((9 << 20)) /dev/urandom >files/film.mov
echo note >'files/a note.txt'
aws s3 mb s3://vault

echo "A user who may add and read, under the policy of the manual"
tapewell key create backup --json >key.json
field() { python3 -c "import json; print(json.load(open('key.json'))['$1'])"; }
as_backup=(env "AWS_ACCESS_KEY_ID=$(field access_key)" "AWS_SECRET_ACCESS_KEY=$(field secret_key)")
refused AccessDenied "${as_backup[@]}" aws s3 ls s3://vault
sed -n '/^{$/,/^}$/p' "$repository/docs/access.md" | sed 's|10.0.0.0/8|127.0.0.0/8|' >policy.json
aws s3api put-bucket-policy --bucket vault --policy file://policy.json
"${as_backup[@]}" aws s3 sync --quiet files s3://vault/aws
"${as_backup[@]}" rclone copy --s3-no-check-bucket files tape:vault/rclone
refused s3:DeleteObject "${as_backup[@]}" aws s3 rm s3://vault/aws/film.mov
rclone check --download files tape:vault/aws
rclone check --download files tape:vault/rclone
tapewell key revoke "$(field access_key)"
refused InvalidAccessKeyId "${as_backup[@]}" aws s3 ls s3://vault

echo "Forms and presigned URLs from boto3, in both versions of the signature"
for version in s3v4 s3; do
  python3 - "$version" >curl.conf <<'PYTHON'
import sys, boto3, botocore.config
s3 = boto3.client("s3", config=botocore.config.Config(signature_version=sys.argv[1]))
form = s3.generate_presigned_post("vault", sys.argv[1] + "/${filename}")
print(f'url = "{form["url"]}"', *(f'form-string = "{name}={value}"' for name, value in form["fields"].items()), sep="\n")
print('form = "file=@files/a note.txt"', "next", "fail", sep="\n")
print(f'url = "{s3.generate_presigned_url("get_object", {"Bucket": "vault", "Key": sys.argv[1] + "/a note.txt"})}"')
PYTHON
  curl -sSf --config curl.conf | cmp - 'files/a note.txt'
done

echo "s3cmd with Signature Version 2"
s3cmd=(s3cmd --quiet --config /dev/null --no-ssl --host "$address" --host-bucket "$address" --signature-v2)
"${s3cmd[@]}" put --multipart-chunk-size-mb 5 --acl-public files/film.mov 's3://vault/old client'
curl -sSf "$AWS_ENDPOINT_URL/vault/old%20client?v=2" | cmp - files/film.mov
"${s3cmd[@]}" setacl --acl-private 's3://vault/old client'
refused 403 curl -sSf "$AWS_ENDPOINT_URL/vault/old%20client"
stop_server
