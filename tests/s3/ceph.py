"""A throwaway S3 service on loopback: one Ceph monitor, one OSD and the gateway.

    with ceph.Cluster() as cluster:
        os.environ.update(cluster.environment())
        cluster.bucket().put("key", b"bytes")

Its processes and files go when the block ends, or when this process dies.
"""

from __future__ import annotations

import hashlib
import hmac
import http.client
import os
import random
import secrets
import socket
import subprocess
import tempfile
import time
import urllib.parse
import uuid
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from xml.etree import ElementTree

TOOLS = ("ceph-mon", "ceph-osd", "radosgw", "radosgw-admin", "ceph", "setpriv")
REGION = "us-east-1"
PATIENCE = 180  # Seconds.
OSD_PORTS = 12


def isolate() -> None:
    """Keep the user's own AWS settings and HTTP proxy away from whatever this process starts."""
    for name in list(os.environ):
        if name.startswith("AWS_") or name.lower().endswith("_proxy"):
            del os.environ[name]
    os.environ.update(AWS_CONFIG_FILE=os.devnull, AWS_SHARED_CREDENTIALS_FILE=os.devnull)


def free_ports(count: int) -> int:
    """The first of a run of free ports, below those that the kernel hands to clients."""
    while True:
        first = random.SystemRandom().randrange(20000, 32000)
        try:
            for port in range(first, first + count):
                socket.create_server(("127.0.0.1", port)).close()
        except OSError:
            continue
        return first


class Cluster:
    def __init__(self) -> None:
        self.home = Path(tempfile.mkdtemp(prefix="piggyfs-ceph."))
        self.port = free_ports(2 + OSD_PORTS)
        self.url = f"http://127.0.0.1:{self.port}"
        self.key, self.secret = secrets.token_hex(10).upper(), secrets.token_hex(20)
        self._env = {"PATH": "/usr/bin:/usr/sbin:" + os.environ["PATH"], "HOME": str(self.home),
                     "CEPH_CONF": str(self.home / "ceph.conf")}
        self._daemons: dict[str, subprocess.Popen[bytes]] = {}
        self._janitor = subprocess.Popen(["sh", "-c", 'cat; sleep 0.2; rm -rf "$0"', self.home],
                                         stdin=subprocess.PIPE, start_new_session=True)

    def __enter__(self) -> Cluster:
        try:
            self._build()
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        self.kill(*self._daemons)
        self._janitor.communicate()

    def environment(self) -> dict[str, str]:
        return {"AWS_ENDPOINT_URL": self.url, "AWS_REGION": REGION,
                "AWS_ACCESS_KEY_ID": self.key, "AWS_SECRET_ACCESS_KEY": self.secret}

    def _settings(self) -> dict[str, object]:
        monitor = f"v2:127.0.0.1:{self.port + 1}"
        return {
            "fsid": uuid.uuid4(),
            # Loopback only, with nothing to log in to but the gateway.
            "mon_host": monitor, "public_addr": "127.0.0.1", "cluster_addr": "127.0.0.1",
            "ms_bind_msgr1": False, "ms_mon_client_mode": "crc",
            "ms_bind_port_min": self.port + 2, "ms_bind_port_max": self.port + 1 + OSD_PORTS,
            **{f"auth_{who}_required": "none" for who in ("cluster", "service", "client")},
            "rgw_frontends": f"beast endpoint=127.0.0.1:{self.port} tcp_nodelay=1",
            # Nothing outside our directory.
            **{f"{daemon}_data": self.home / daemon for daemon in ("mon", "osd", "rgw")},
            "run_dir": self.home, "crash_dir": self.home, "admin_socket": '""',
            "log_file": os.devnull, "mon_cluster_log_file": os.devnull,
            # One copy on one sparse file, and as little of everything as will do.
            "osd_pool_default_size": 1, "osd_crush_chooseleaf_type": 0,
            "osd_pool_default_pg_num": 2, "osd_pool_default_pgp_num": 2,
            "rgw_rados_pool_pg_num_min": 2, "bluestore_block_size": 24 << 30,
            "osd_memory_target": 1 << 30, "mon_data_avail_crit": 0, "rgw_thread_pool_size": 64,
            "rgw_override_bucket_index_max_shards": 1, "rgw_dynamic_resharding": False,
            "rgw_enable_lc_threads": False, "rgw_gc_max_objs": 1, "rgw_num_control_oids": 1,
            # The monitor would wait a second before each change, of which a start makes many.
            "paxos_propose_interval": 0.02, "paxos_min_wait": 0.005,
            "[mon]\npublic_addr": monitor,
        }

    def _run(self, *args: str) -> None:
        done = subprocess.run(args, env=self._env, capture_output=True, text=True, check=False,
                              stdin=subprocess.DEVNULL, timeout=PATIENCE)
        if done.returncode:
            raise RuntimeError(f"{args[0]} exited {done.returncode}: {done.stderr[-2000:]}")

    def _build(self) -> None:
        lines = [f"{name} = {value}\n" for name, value in self._settings().items()]
        (self.home / "ceph.conf").write_text("".join(["[global]\n", *lines]))
        for daemon in ("mon", "osd", "rgw"):
            (self.home / daemon).mkdir()
        self._run("ceph-mon", "-i", "a", "--mkfs", "--keyring", os.devnull)
        self.start("mon")
        self._run("ceph", "osd", "create")
        self._run("ceph-osd", "-i", "0", "--mkfs")
        self.start("osd")
        self._run("radosgw-admin", "user", "create", "--uid=piggyfs", "--display-name=piggyfs",
                  f"--access-key={self.key}", f"--secret-key={self.secret}")
        self.start("rgw")

    def start(self, *daemons: str) -> None:
        """Any of mon, osd and rgw. They die with the calling thread. Waits for the gateway."""
        commands = {"mon": ["ceph-mon", "-i", "a"], "osd": ["ceph-osd", "-i", "0"],
                    "rgw": ["radosgw"]}
        for daemon in daemons:
            with open(self.home / f"{daemon}.log", "ab") as log:
                self._daemons[daemon] = subprocess.Popen(
                    ["setpriv", "--pdeathsig", "KILL", *commands[daemon], "-f"], env=self._env,
                    stdin=subprocess.DEVNULL, stdout=log, stderr=log)
        deadline = time.monotonic() + PATIENCE
        while "rgw" in daemons:
            try:
                self.call("GET", "/")
                return
            except OSError as error:
                if time.monotonic() > deadline or self._daemons["rgw"].poll() is not None:
                    said = (self.home / "rgw.log").read_text(errors="replace")[-2000:]
                    raise RuntimeError(f"the gateway did not start: {said}") from error
                time.sleep(0.1)

    def kill(self, *daemons: str) -> None:
        for daemon in daemons:
            self._daemons[daemon].kill()
            self._daemons[daemon].wait()

    def _signed(self, method: str, path: str, query: str) -> dict[str, str]:
        now = time.strftime("%Y%m%dT%H%M%SZ", time.gmtime())
        scope = [now[:8], REGION, "s3", "aws4_request"]
        headers = {"host": f"127.0.0.1:{self.port}", "x-amz-content-sha256": "UNSIGNED-PAYLOAD",
                   "x-amz-date": now}
        request = [method, path, query, *(f"{name}:{value}" for name, value in headers.items()), "",
                   ";".join(headers), "UNSIGNED-PAYLOAD"]
        digest = hashlib.sha256("\n".join(request).encode()).hexdigest()
        key = f"AWS4{self.secret}".encode()
        for text in [*scope, "\n".join(["AWS4-HMAC-SHA256", now, "/".join(scope), digest])]:
            key = hmac.digest(key, text.encode(), "sha256")
        return {**headers, "authorization":
                f"AWS4-HMAC-SHA256 Credential={self.key}/{'/'.join(scope)}, "
                f"SignedHeaders={';'.join(headers)}, Signature={key.hex()}"}

    def call(self, method: str, path: str, body: bytes = b"", **parameters: str) -> bytes:
        """Raises OSError unless it succeeds."""
        path = urllib.parse.quote(path)
        query = urllib.parse.urlencode(sorted(parameters.items()), quote_via=urllib.parse.quote)
        connection = http.client.HTTPConnection("127.0.0.1", self.port, timeout=PATIENCE)
        try:
            connection.request(method, f"{path}?{query}" if query else path, body,
                               self._signed(method, path, query))
            reply = connection.getresponse()
            text = reply.read()
        finally:
            connection.close()
        if reply.status >= 300:
            raise OSError(f"{method} {path}: {reply.status} {text!r}")
        return text

    def bucket(self) -> Bucket:
        """A new, empty one."""
        bucket = Bucket(self, "b" + secrets.token_hex(4))
        self.call("PUT", f"/{bucket.name}")
        return bucket


class Bucket:
    def __init__(self, cluster: Cluster, name: str) -> None:
        self.cluster, self.name = cluster, name

    def get(self, key: str) -> bytes:
        return self.cluster.call("GET", f"/{self.name}/{key}")

    def put(self, key: str, body: bytes) -> None:
        self.cluster.call("PUT", f"/{self.name}/{key}", body)

    def delete(self, key: str) -> None:
        self.cluster.call("DELETE", f"/{self.name}/{key}")

    def sizes(self, prefix: str = "") -> dict[str, int]:
        """Of every object whose key starts with `prefix`."""
        found: dict[str, int] = {}
        while True:
            page = ElementTree.fromstring(self.cluster.call(
                "GET", f"/{self.name}", prefix=prefix, marker=max(found, default="")))
            for item in page.iterfind("{*}Contents"):
                found[item.findtext("{*}Key", "")] = int(item.findtext("{*}Size", ""))
            if page.findtext("{*}IsTruncated") != "true":
                return found

    def wipe(self, prefix: str = "") -> None:
        """Delete what a listing shows, as `aws s3 rm --recursive` does."""
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(self.delete, self.sizes(prefix)))
