"""Starting Tapewell and its peer on loopback, and talking to them through presigned URLs."""

import hashlib
import hmac
import http.client
import os
import re
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Self
from urllib.parse import quote

ACCESS_KEY, SECRET_KEY = "BENCHACCESSKEY", "bench-secret-key"
KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
NEVER_DUE = '[policy]\nmigrate_after = "24h"\n'


def wait_until(what: str, holds: Callable[[], bool], seconds: float = 600, every: float = 0.005) -> float:
    """Returns the seconds that it took."""
    began = time.monotonic()
    while not holds():
        if time.monotonic() - began > seconds:
            raise TimeoutError(what)
        time.sleep(every)
    return time.monotonic() - began


def free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


class Server:
    """An S3 server that runs for the length of a `with` block, and has the bucket `bench`."""

    name: str
    process: subprocess.Popen[bytes]

    def __init__(self, directory: Path, port: int) -> None:
        directory.mkdir(exist_ok=True)
        self.directory, self.port = directory, port
        self.stamp = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        self.scope = f"{self.stamp[:8]}/us-east-1/s3/aws4_request"
        self.key = f"AWS4{SECRET_KEY}".encode()
        for part in self.scope.split("/"):
            self.key = hmac.digest(self.key, part.encode(), "sha256")
        self.signing = {
            "X-Amz-Algorithm": "AWS4-HMAC-SHA256",
            "X-Amz-Credential": quote(f"{ACCESS_KEY}/{self.scope}", safe=""),
            "X-Amz-Date": self.stamp,
            "X-Amz-Expires": "86400",
            "X-Amz-SignedHeaders": "host",
        }

    def start(self) -> float:
        raise NotImplementedError

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.process.kill()
        self.process.wait()

    def launch(self, command: list[str], variables: dict[str, str]) -> None:
        with (self.directory / "log").open("ab") as log:
            environment = {"PATH": os.environ["PATH"], "AWS_EC2_METADATA_DISABLED": "true", **variables}
            self.process = subprocess.Popen(command, cwd=self.directory, env=environment, stdout=log, stderr=log)

    def target(self, method: str, key: str, query: dict[str, str] | None = None) -> str:
        path = f"/bench/{key}" if key else "/bench"
        pairs = self.signing | {name: quote(value, safe="") for name, value in (query or {}).items()}
        text = "&".join(f"{name}={value}" for name, value in sorted(pairs.items()))
        canonical = f"{method}\n{path}\n{text}\nhost:127.0.0.1:{self.port}\n\nhost\nUNSIGNED-PAYLOAD"
        to_sign = f"AWS4-HMAC-SHA256\n{self.stamp}\n{self.scope}\n{hashlib.sha256(canonical.encode()).hexdigest()}"
        return f"{path}?{text}&X-Amz-Signature={hmac.digest(self.key, to_sign.encode(), 'sha256').hex()}"

    def url(self, method: str, key: str, query: dict[str, str] | None = None) -> str:
        return f"http://127.0.0.1:{self.port}{self.target(method, key, query)}"

    def call(self, method: str, key: str, query: dict[str, str] | None = None, body: bytes = b"") -> bytes:
        return fetch(self.port, method, self.target(method, key, query), body)

    def cpu_seconds(self) -> float:
        fields = Path(f"/proc/{self.process.pid}/stat").read_text().rsplit(")", 1)[1].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    def peak_mib(self) -> float:
        return int(re.findall(r"VmHWM:\s+(\d+)", Path(f"/proc/{self.process.pid}/status").read_text())[0]) / KIB


def fetch(port: int, method: str, target: str, body: bytes = b"") -> bytes:
    connection = http.client.HTTPConnection("127.0.0.1", port, timeout=600)
    try:
        connection.request(method, target, body)
        response = connection.getresponse()
        answer = response.read()
    finally:
        connection.close()
    if response.status >= 300:
        raise OSError(f"{method} {target.split('?')[0]}: {response.status} {answer[:300]!r}")
    return answer


def succeeds(action: Callable[[], object]) -> bool:
    try:
        action()
    except OSError:
        return False
    return True


class Tapewell(Server):
    name = "Tapewell"

    def __init__(self, directory: Path, settings: str = NEVER_DUE, library: str = "") -> None:
        super().__init__(directory, free_port())
        self.admin_port, self.is_new = free_port(), True
        self.variables = {"TAPEWELL_ACCESS_KEY": ACCESS_KEY, "TAPEWELL_SECRET_KEY": SECRET_KEY}
        self.configure(settings, library)

    def configure(self, settings: str, library: str) -> None:
        ports = f'listen = "127.0.0.1:{self.port}"\nadmin_listen = "127.0.0.1:{self.admin_port}"'
        (self.directory / "bench.toml").write_text(f"{ports}\n{settings}\n[[library]]\ntime_scale = 0\n{library}\n")

    def start(self) -> float:
        """Returns the seconds until it was ready."""
        self.launch(["tapewell", "--config", "bench.toml", "serve"], self.variables)
        seconds = wait_until("start-up", lambda: succeeds(lambda: fetch(self.admin_port, "GET", "/readyz")), 60, 0.001)
        if self.is_new:
            self.call("PUT", "")
            self.is_new = False
        return seconds

    def stop(self) -> None:
        self.process.terminate()
        self.process.wait(600)

    def command(self, *arguments: str) -> float:
        """Returns the seconds that it took."""
        began = time.monotonic()
        command, environment = ["tapewell", "--config", "bench.toml", *arguments], os.environ | self.variables
        subprocess.run(command, cwd=self.directory, env=environment, check=True, stdout=subprocess.DEVNULL)
        return time.monotonic() - began

    def metric(self, name: str) -> float:
        lines = fetch(self.admin_port, "GET", "/metrics").decode().splitlines()
        values = [float(line.rsplit(" ", 1)[1]) for line in lines if re.match(f"{name}[ {{]", line)]
        if not values:
            raise KeyError(name)
        return sum(values)

    def forget_pages(self) -> None:
        """Makes the next read of the cache come from its disk."""
        for path in (self.directory / "tapewell-data/cache").glob("*/*"):
            with suppress(FileNotFoundError), path.open("rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


class SeaweedFs(Server):
    name = "SeaweedFS"

    def __init__(self, directory: Path) -> None:
        super().__init__(directory, 8333)

    def start(self) -> float:
        # Its telemetry is on, and it listens on every address, unless it is told otherwise.
        command = "weed server -s3 -ip=127.0.0.1 -ip.bind=127.0.0.1 -master.telemetry=false -dir=. -volume.max=64"
        self.launch(command.split(), {"AWS_ACCESS_KEY_ID": ACCESS_KEY, "AWS_SECRET_ACCESS_KEY": SECRET_KEY})
        wait_until("SeaweedFS", lambda: succeeds(lambda: self.call("PUT", "")), 120, 0.5)
        return wait_until("its volumes", lambda: succeeds(lambda: self.call("PUT", "first", body=b"x")), 120, 0.5)
