"""Archives a file with boto3, waits until it is safe on tape, and brings it back: boto3_recipe.py BUCKET FILE."""

import filecmp
import subprocess
import sys
import time
from collections.abc import Callable

import boto3


def wait_until(holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + 180
    while not holds():
        assert time.monotonic() < deadline, "gave up waiting"
        time.sleep(0.2)


def main(bucket: str, path: str) -> None:
    s3 = boto3.client("s3")
    film = {"Bucket": bucket, "Key": "films/été 2030+.mov"}

    def tape_state() -> str:
        return s3.head_object(**film)["ResponseMetadata"]["HTTPHeaders"]["x-tapewell-tape-state"]

    s3.create_bucket(Bucket=bucket)
    extra = {"StorageClass": "GLACIER", "Metadata": {"reel": "7"}, "ChecksumAlgorithm": "SHA256"}
    s3.upload_file(path, **film, ExtraArgs=extra)
    s3.put_object(Bucket=bucket, Key="notes", Body=b"small", Tagging="kind=text")
    subprocess.run(["tapewell", "flush"], check=True, stdout=subprocess.DEVNULL)
    assert tape_state() == "safe"
    subprocess.run(["tapewell", "evict", "--all"], check=True, stdout=subprocess.DEVNULL)

    s3.restore_object(**film, RestoreRequest={"Days": 1, "GlacierJobParameters": {"Tier": "Bulk"}})
    wait_until(lambda: 'ongoing-request="false"' in s3.head_object(**film)["Restore"])
    s3.download_file(**film, Filename="boto3.out")
    assert filecmp.cmp(path, "boto3.out", shallow=False)
    assert s3.head_object(**film)["Metadata"] == {"reel": "7"}

    s3.copy_object(Bucket=bucket, Key="copy", CopySource={"Bucket": bucket, "Key": "notes"})
    copy = s3.get_object(Bucket=bucket, Key="copy", ChecksumMode="ENABLED")
    assert (copy["Body"].read(), copy["TagCount"], copy["ChecksumCRC32"]) == (b"small", 1, "dUXqEw==")
    pages = s3.get_paginator("list_objects_v2").paginate(Bucket=bucket, PaginationConfig={"PageSize": 1})
    assert list(pages.search("Contents[].Key")) == ["copy", film["Key"], "notes"]


if __name__ == "__main__":
    main(*sys.argv[1:])
