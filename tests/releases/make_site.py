#!/usr/bin/env python3
"""Makes a small site with one release's binary, and records what it shows. See README.md."""

import argparse
import contextlib
import datetime
import gzip
import hashlib
import http.client
import json
import os
import shutil
import socket
import subprocess
import tarfile
import tempfile
import time
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

import boto3
from botocore.auth import S3SigV4Auth
from botocore.awsrequest import AWSRequest
from botocore.config import Config
from botocore.credentials import Credentials

MIB = 1 << 20
ROOT = Credentials("TESTROOTACCESSKEY", "test-root-secret-key")
USER = {"access_key": "TESTALICEACCESSKEY", "secret_key": "test-alice-secret-key"}

# Nothing here falls due while anyone runs the tests.
CONFIG = """node = "old"
[cache]
capacity = "256 MiB"
[upkeep]
scrub_every = "0s"
erase_after = "36500d"
[[library]]
cartridges = 20
capacity = "12 MB"
time_scale = 0
"""

BUCKET_SETTINGS = ["acl", "cors", "lifecycle", "object-lock", "policy", "tagging", "versioning"]
REQUEST_HEADERS = {
    "x-amz-checksum-mode": "ENABLED",
    "x-amz-object-attributes": "ETag,Checksum,ObjectParts,StorageClass,ObjectSize",
}
PASSING_HEADERS = {"connection", "date", "server", "x-accel-buffering", "x-amz-id-2", "x-amz-request-id"}


def body(name, length):
    """Bytes that compress well, in which every 4 KiB says whose it is and where it belongs."""
    return b"".join(f"{at} of {name}".encode().ljust(4096, b".") for at in range(0, length, 4096))[:length]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        return listener.getsockname()[1]


class Site:
    def __init__(self, binary, directory):
        self.binary, self.directory, self.data = binary, directory, directory / "tapewell-data"
        self.port, self.admin_port = free_port(), free_port()
        self.variables = {"TAPEWELL_ACCESS_KEY": ROOT.access_key, "TAPEWELL_SECRET_KEY": ROOT.secret_key}
        directory.mkdir(exist_ok=True)
        ports = f'listen = "127.0.0.1:{self.port}"\nadmin_listen = "127.0.0.1:{self.admin_port}"\n'
        (directory / "tapewell.toml").write_text(ports + CONFIG)
        self.s3 = boto3.client(
            "s3",
            endpoint_url=f"http://127.0.0.1:{self.port}",
            region_name="us-east-1",
            aws_access_key_id=ROOT.access_key,
            aws_secret_access_key=ROOT.secret_key,
            config=Config(s3={"addressing_style": "path"}, proxies={}),
        )

    def copy(self, name):
        shutil.copytree(self.directory, self.directory.with_name(name))
        return Site(self.binary, self.directory.with_name(name))

    def cli(self, line, stdin=""):
        command = [self.binary, *line.split()]
        return subprocess.check_output(command, cwd=self.directory, env=self.variables, input=stdin, text=True)

    def report(self, line):
        return json.loads(self.cli(f"{line} --json"))

    def is_ready(self):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.admin_port)) as connection:
            with contextlib.suppress(OSError):
                connection.request("GET", "/readyz")
                return connection.getresponse().status == 200
        return False

    @contextlib.contextmanager
    def serving(self):
        variables = self.variables | {"TAPEWELL_LOG_LEVEL": "warn"}
        command = [self.binary, "serve"]
        with subprocess.Popen(command, cwd=self.directory, env=variables, stdout=subprocess.DEVNULL) as server:
            try:
                deadline = time.monotonic() + 120
                while not self.is_ready():
                    assert server.poll() is None and time.monotonic() < deadline, "the server did not start"
                    time.sleep(0.1)
                yield
            finally:
                server.terminate()
        assert server.returncode == 0

    def answer(self, target):
        """The facts in the reply to a GET. A later release may add to them, and must keep these."""
        request = AWSRequest("GET", f"http://127.0.0.1:{self.port}{target}", headers=REQUEST_HEADERS)
        S3SigV4Auth(ROOT, "s3", "us-east-1").add_auth(request)
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request("GET", target, headers=dict(request.headers))
            reply = connection.getresponse()
            content = reply.read()
        assert reply.status < 500, (target, content)
        if not content.startswith(b"<"):
            headers = {name.lower(): value for name, value in reply.getheaders() if name.lower() not in PASSING_HEADERS}
            return {"status": reply.status, "headers": headers, "md5": hashlib.md5(content).hexdigest()}
        # An empty listing has to stay empty.
        elements = {"Key": []}
        for element in ElementTree.fromstring(content).iter():
            if element.text and len(element) == 0:
                elements.setdefault(element.tag.rpartition("}")[2], []).append(element.text)
        return {"status": reply.status, "elements": elements if reply.status == 200 else {"Code": elements["Code"]}}

    def holders(self, bucket, key):
        copies = self.report(f"object s3://{bucket}/{key}")["copies"]
        return [segment["barcode"] for copy in copies for segment in copy["segments"]]


class History:
    """Writes to a site, and remembers every request whose answer that may have changed."""

    def __init__(self, site):
        self.site, self.s3 = site, site.s3
        self.targets, self.digests = {"/"}, {}

    def create(self, bucket, **options):
        self.s3.create_bucket(Bucket=bucket, **options)
        self.targets |= {f"/{bucket}?{query}" for query in ["list-type=2", "versions", *BUCKET_SETTINGS]}

    def watch(self, bucket, key, content, version=None):
        path = f"/{bucket}/{quote(key)}"
        self.digests.setdefault(path, set()).add(hashlib.md5(content).hexdigest())
        self.targets.add(path)
        if version:
            self.targets.add(f"{path}?versionId={version}")
        if not key.startswith("packed/"):
            queries = ["acl", "attributes", "tagging"] + (["legal-hold", "retention"] if bucket == "locked" else [])
            self.targets |= {f"{path}?{query}" + (f"&versionId={version}" if version else "") for query in queries}

    def put(self, bucket, key, length=5000, **options):
        content = body(f"{key} {len(self.targets)} {length}", length)
        version = self.s3.put_object(Bucket=bucket, Key=key, Body=content, **options).get("VersionId")
        self.watch(bucket, key, content, version)
        return version

    def begin_upload(self, bucket, key, lengths):
        upload = {"Bucket": bucket, "Key": key}
        upload["UploadId"] = self.s3.create_multipart_upload(**upload, ContentType="video/mp4")["UploadId"]
        contents = {number: body(f"{key} part {number}", length) for number, length in enumerate(lengths, 1)}
        parts = [
            {"PartNumber": number, "ETag": self.s3.upload_part(**upload, PartNumber=number, Body=content)["ETag"]}
            for number, content in contents.items()
        ]
        return upload, parts, b"".join(contents.values())

    def tag(self, bucket, key, value, **options):
        self.s3.put_object_tagging(Bucket=bucket, Key=key, Tagging=tags(value), **options)

    def answers(self, site):
        answers = {target: site.answer(target) for target in sorted(self.targets)}
        for target, answer in answers.items():
            if "etag" in answer.get("headers", {}):
                assert answer["md5"] in self.digests[target.partition("?")[0]], f"{target} has wrong bytes"
        return answers


def tags(value):
    return {"TagSet": [{"Key": "state", "Value": value}]}


def make_buckets(history):
    site, s3 = history.site, history.s3
    for bucket in ["plain", "versioned", "guarded", "removed"]:
        history.create(bucket)
    history.create("locked", ObjectLockEnabledForBucket=True)
    default = {"ObjectLockEnabled": "Enabled", "Rule": {"DefaultRetention": {"Mode": "GOVERNANCE", "Years": 99}}}
    s3.put_object_lock_configuration(Bucket="locked", ObjectLockConfiguration=default)
    s3.put_bucket_versioning(Bucket="versioned", VersioningConfiguration={"Status": "Enabled"})
    s3.put_bucket_tagging(Bucket="plain", Tagging=tags("first"))
    rule = {"ID": "scratch", "Status": "Enabled", "Filter": {"Prefix": "never-used/"}, "Expiration": {"Days": 30}}
    s3.put_bucket_lifecycle_configuration(Bucket="versioned", LifecycleConfiguration={"Rules": [rule]})
    cors = {"AllowedMethods": ["GET"], "AllowedOrigins": ["https://example.org"]}
    s3.put_bucket_cors(Bucket="plain", CORSConfiguration={"CORSRules": [cors]})
    site.cli(f"key create alice --import {USER['access_key']}", USER["secret_key"])
    grant = {"Effect": "Allow", "Principal": {"AWS": "alice"}, "Action": "s3:GetObject"}
    policy = {"Version": "2012-10-17", "Statement": [grant | {"Resource": "arn:aws:s3:::plain/*"}]}
    s3.put_bucket_policy(Bucket="plain", Policy=json.dumps(policy))


def empty_a_cartridge(history):
    for key in ["repacked", "repacked-then-deleted", "deleted-then-repacked"]:
        history.put("plain", key)
    history.site.cli("flush")
    history.s3.delete_object(Bucket="plain", Key="deleted-then-repacked")
    history.site.cli("flush")
    history.site.cli(f"repack {history.site.holders('plain', 'repacked')[0]}")


def fill_cartridges(history):
    """Gives the barcode of the one that has the deletions, whose data is on the one before."""
    site, s3 = history.site, history.s3
    site.cli("policy set s3://guarded/two/ --copies 2")
    site.cli("policy set s3://guarded/secret/ --encryption on")
    for key in ["two/kept", "two/deleted", "secret/kept", "secret/deleted"]:
        history.put("guarded", key)
    for key in ["deleted", "overwritten", "retagged", "copied-in-place", "deleted-in-cache", "overwritten-in-cache"]:
        history.put("plain", key, Tagging="state=first")
    history.put("plain", "described", ContentType="text/plain", CacheControl="no-cache", Metadata={"reel": "7"})
    history.put("plain", "odd//café @@1", ChecksumAlgorithm="SHA256")
    history.put("plain", "empty", 0)
    history.put("removed", "gone")
    versions = [history.put("versioned", "thrice", length) for length in [100, 200, 300]]
    history.put("versioned", "hidden")
    history.put("locked", "held")
    forever = datetime.datetime(2999, 1, 1, tzinfo=datetime.UTC)
    history.put("locked", "retained", ObjectLockMode="COMPLIANCE", ObjectLockRetainUntilDate=forever)
    for number in range(104):
        history.put("plain", f"packed/{number:03}", 50 + number)
    site.cli("flush")
    upload, parts, content = history.begin_upload("plain", "multipart", [5 * MIB, 70_000])
    s3.complete_multipart_upload(**upload, MultipartUpload={"Parts": parts})
    history.watch("plain", "multipart", content)
    site.cli("flush")
    history.put("plain", "spanning", 7 * MIB + 13)
    site.cli("flush")
    first, second = site.holders("plain", "spanning")
    assert site.holders("plain", "deleted") == [first]

    for key in ["deleted", "repacked-then-deleted", "packed/050"]:
        s3.delete_object(Bucket="plain", Key=key)
    for key in ["two/deleted", "secret/deleted"]:
        s3.delete_object(Bucket="guarded", Key=key)
    s3.delete_object(Bucket="removed", Key="gone")
    s3.delete_bucket(Bucket="removed")
    s3.delete_object(Bucket="versioned", Key="thrice", VersionId=versions[1])
    s3.delete_object(Bucket="versioned", Key="hidden")
    history.put("plain", "overwritten", 6000)
    history.tag("plain", "retagged", "second")
    history.tag("versioned", "thrice", "oldest", VersionId=versions[0])
    s3.put_bucket_tagging(Bucket="plain", Tagging=tags("second"))
    s3.put_object_legal_hold(Bucket="locked", Key="held", LegalHold={"Status": "ON"})
    changes = {"MetadataDirective": "REPLACE", "Metadata": {"copied": "yes"}, "StorageClass": "STANDARD_IA"}
    s3.copy_object(Bucket="plain", Key="copied-in-place", CopySource="plain/copied-in-place", **changes)
    site.cli("flush")
    assert site.holders("plain", "overwritten") == [second]
    history.put("plain", "spanning-too", 7 * MIB + 29)
    site.cli("flush")
    assert len(site.holders("plain", "spanning-too")) == 2
    return second


def leave_work_in_the_cache(history):
    """Gives the upload that is left unfinished."""
    history.site.cli("evict --all")
    for key in ["described", "multipart"]:
        history.site.answer(f"/plain/{key}")
    history.put("plain", "only-cached", 900)
    history.put("plain", "only-cached-large", 2 * MIB + 5)
    history.put("plain", "overwritten-in-cache", 7000)
    history.put("versioned", "thrice", 400)
    history.put("guarded", "two/only-cached")
    history.s3.delete_object(Bucket="plain", Key="deleted-in-cache")
    upload, parts, content = history.begin_upload("plain", "unfinished", [5 * MIB, 3000])
    etags = [part["ETag"] for part in parts]
    return {"id": upload["UploadId"], "etags": etags, "md5": hashlib.md5(content).hexdigest()}


def dump_as_postgres(site):
    server = os.environ["TAPEWELL_TEST_POSTGRES"]
    subprocess.run(["psql", "--no-psqlrc", "--quiet", "-c", "CREATE DATABASE site", f"{server}/postgres"], check=True)
    site.variables["TAPEWELL_DATABASE"] = f"{server}/site"
    site.cli("catalog move")
    dump = subprocess.check_output(["pg_dump", "--no-owner", "--no-privileges", f"{server}/site"])
    # Only a recent psql knows these.
    lines = [line for line in dump.splitlines(keepends=True) if not line.startswith((b"\\restrict", b"\\unrestrict"))]
    return b"".join(lines)


def anonymous(member):
    member.uid, member.gid, member.uname, member.gname = 0, 0, "", ""
    return member


def make(binary, scratch, output):
    site = Site(binary, scratch / "site")
    history = History(site)
    site.cli("tape-key new")
    with site.serving():
        make_buckets(history)
        empty_a_cartridge(history)
        deletions_on = fill_cartridges(history)
        on_tape = history.answers(site)
        upload = leave_work_in_the_cache(history)
        assert site.holders("plain", "only-cached") == []
        expected = {
            "config": CONFIG,
            "request_headers": REQUEST_HEADERS,
            "user": USER,
            "upload": upload,
            "cartridges": {cartridge["barcode"]: cartridge["state"] for cartridge in site.report("cartridge list")},
            "deletions_on": deletions_on,
            "policies": site.report("policy list")["policies"],
            "on_tape": on_tape,
        }
    # Reading fills the cache, so a copy is asked.
    twin = site.copy("twin")
    with twin.serving():
        served = history.answers(twin)
    expected["since_tape"] = {target: answer for target, answer in served.items() if answer != on_tape.get(target)}
    dump = dump_as_postgres(site.copy("moved"))

    for path in [path for path in site.data.rglob("*") if path.is_file()]:
        assert os.fsencode(scratch) not in path.read_bytes(), f"{path} names a directory of this machine"
    output.mkdir(exist_ok=True)
    with tarfile.open(output / "site.tar.gz", "w:gz") as archive:
        archive.add(site.data, site.data.name, filter=anonymous)
    (output / "catalog.sql.gz").write_bytes(gzip.compress(dump))
    (output / "expected.json").write_text(json.dumps(expected, indent=1) + "\n")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path, help="the release's tapewell")
    parser.add_argument("output", type=Path, help="the directory to write")
    arguments = parser.parse_args()
    if "TAPEWELL_TEST_POSTGRES" not in os.environ:
        parser.error("it needs PostgreSQL: start it through `tests/postgres run`")
    with tempfile.TemporaryDirectory() as scratch:
        make(arguments.binary.resolve(), Path(scratch), arguments.output)
