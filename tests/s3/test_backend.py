"""One S3 node against Ceph, with the faults that real services have."""

import errno
import os
import random
import re
import signal
import socket
import ssl
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import ceph
import harness
import proxy
import service
from harness import KIB, MIB

LOOK, SHARED, EXCLUSIVE = range(3)
LEASE = "node/.piggyfs-lease"
DATA = random.Random(1).randbytes(2 * MIB + 100)


class Node:
    """A node_shell process. A request that fails raises OSError."""

    def __init__(self, case, location, deadline_ms=20000, skew=0, **env):
        self.file = case.directory("shell") / "object"
        self.process = case.spawn(harness.BUILD / "tests/s3/node_shell", location, deadline_ms,
                                  skew, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True,
                                  env={**os.environ, **env})
        case.addCleanup(lambda: case.assertIn(self.close(), (0, -signal.SIGKILL)))

    def close(self):
        self.process.stdin.close()
        return self.process.wait()

    def ask(self, *words):
        print(*words, file=self.process.stdin, flush=True)
        code, _, text = self.process.stdout.readline().rstrip("\n").partition("\t")
        if int(code):
            raise OSError(int(code), text)
        return text

    def put(self, name, data):
        self.file.write_bytes(data)
        self.ask("put", name, self.file)

    def read(self, name, offset=0, length=4 * MIB):
        self.ask("read", name, offset, length, self.file)
        return self.file.read_bytes()

    def list(self, prefix=""):
        fields = self.ask("list", prefix).split("\t")
        return list(zip(fields[0::2], map(int, fields[1::2])))


class Case(harness.Case):
    def setUp(self):
        self.bucket, self.wire = service.connect(self)
        super().setUp()

    def node(self, prefix="node", **options):
        return Node(self, f"s3://{self.bucket.name}/{prefix}", **options)

    def held(self, prefix="node", **options):
        node = self.node(prefix, **options)
        node.ask("attach", EXCLUSIVE)
        node.put("label", b"label")
        return node

    def impatient(self):
        """A node that soon gives up on a request."""
        node = self.node(deadline_ms=harness.sized(3000, 8000))
        node.ask("attach", LOOK)
        return node

    def spoil_only(self, ending, fault):
        """To tell a bad object from a bad server, a node reads its label, and gives that a tenth of
        its deadline. A busy Ceph may need more, so the proxy answers."""
        label = proxy.answer(200, body="label", etag="1")
        self.wire.faults = lambda asked: fault if asked.target.endswith(ending) else label

    def fails(self, code, why, call, *args):
        with self.assertRaisesRegex(OSError, why) as caught:
            call(*args)
        self.assertEqual(caught.exception.errno, code, caught.exception)
        self.assertNotIn(service.cluster().secret, str(caught.exception))


class Objects(Case):
    def test_round_trip_under_a_prefix_that_needs_escaping(self):
        prefix = "a b+c%41&d=é<*'~/x"
        node = self.held(prefix)
        node.put("shards/3f/x", DATA)
        node.put("journal/empty", b"")
        self.assertEqual(self.bucket.get(f"{prefix}/shards/3f/x"), DATA)
        for offset, length in (0, 4 * KIB), (MIB, 64 * KIB), (2 * MIB, 8 * KIB), (4 * MIB, 4 * KIB):
            self.assertEqual(node.read("shards/3f/x", offset, length), DATA[offset:offset + length])
        self.assertEqual(node.read("journal/empty"), b"")
        for key in "/folder/", "/my photo+1.jpg", "-sibling/label":
            self.bucket.put(prefix + key, b"")
        self.assertEqual(node.list(), [("journal/empty", 0), ("label", 5), ("my photo+1.jpg", 0),
                                       ("shards/3f/x", len(DATA))])
        node.ask("remove", "shards/3f/x")
        node.ask("remove", "shards/3f/x")
        self.assertEqual(node.list("shards/"), [])
        self.fails(errno.ENOENT, "no such object", node.read, "shards/3f/x")
        self.assertEqual(int(node.ask("count")), len(self.wire.requests))
        self.assertEqual(self.wire.connections, 1)

    def test_a_long_listing_is_whole_though_its_pages_fail(self):
        names = [f"shards/{i % 256:02x}/{i}" for i in range(harness.sized(1050, 3100))]
        with ThreadPoolExecutor(8) as pool:
            list(pool.map(lambda name: self.bucket.put(name, b""), names))
        node = self.node("")
        node.ask("attach", LOOK)
        self.wire.faults = proxy.in_turn(
            proxy.cut_reply, proxy.answer(200, body="<ListBucketResult>"),
            proxy.answer(503, "SlowDown"), when=lambda request: "continuation" in request.target)
        self.assertEqual([name for name, _ in node.list()], sorted(names))
        self.assertEqual(self.wire.spoiled, 3)

    def test_only_a_missing_label_in_a_bucket_that_answers_is_blank(self):
        self.assertEqual(self.node().ask("probe"), "exists")
        self.assertEqual(self.held().ask("probe"), "exists labelled attached")
        closed = f"http://127.0.0.1:{ceph.free_ports(1)}"
        for why, node in (
                ("no such bucket", Node(self, "s3://missing/node")),
                ("credentials.*SignatureDoesNotMatch", self.node(AWS_SECRET_ACCESS_KEY="wrong")),
                ("credentials.*InvalidAccessKeyId", self.node(AWS_ACCESS_KEY_ID="wrong")),
                ("no credentials", self.node(AWS_ACCESS_KEY_ID="", AWS_SECRET_ACCESS_KEY="")),
                ("no profile nobody", self.node("node?profile=nobody")),
                ("cannot be reached", self.node(f"node?endpoint={closed}", deadline_ms=300))):
            self.fails(errno.ENODEV, why, node.ask, "probe")
        echo = f"<Message>{service.cluster().secret}</Message>"
        for why, fault in (("like an S3 server", proxy.answer(404, body="<html/>")),
                           ("like an S3 server", proxy.answer(200, body="Please log in")),
                           ("credentials", proxy.answer(403, "AccessDenied", echo))):
            self.wire.faults = proxy.in_turn(fault)
            self.fails(errno.ENODEV, why, self.node().ask, "probe")

    def test_rotated_keys_are_picked_up(self):
        keys, cluster = self.scratch / "credentials", service.cluster()
        profile = f"[mine]\naws_access_key_id = {cluster.key}\naws_secret_access_key = "
        keys.write_text(profile + "old")
        node = self.node("node?profile=mine", AWS_SHARED_CREDENTIALS_FILE=str(keys))
        self.fails(errno.ENODEV, "credentials", node.ask, "probe")
        keys.write_text(profile + cluster.secret)
        self.assertEqual(node.ask("probe"), "exists")

    def test_certificates_are_verified(self):
        harness.need_tools("openssl")
        pem = self.scratch / "server.pem"
        harness.run("openssl", "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj", "/CN=test",
                    "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", pem, "-out", pem)
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        context.load_cert_chain(pem)
        with proxy.Proxy(service.cluster().port, context) as tls:
            prefix = f"node?endpoint={tls.url}"
            self.fails(errno.ENODEV, "certificate", self.node(prefix).ask, "probe")
            misnamed = self.node(prefix.replace("127.0.0.1", "localhost"), AWS_CA_BUNDLE=str(pem))
            self.fails(errno.ENODEV, "certificate", misnamed.ask, "probe")
            self.assertEqual(tls.requests, [])

            node = self.held(prefix, AWS_CA_BUNDLE=str(pem))
            node.put("root", DATA)
            self.assertEqual(node.read("root"), DATA)
            tls.faults = lambda _: proxy.answer(307, location=self.wire.url + "/plain")
            self.fails(errno.ENODEV, "elsewhere", node.read, "root")
            self.assertEqual(self.wire.requests, [])
            node.close()


class Faults(Case):
    def test_each_fault_is_got_over(self):
        node = self.held(deadline_ms=harness.sized(4000, 10000))
        wrong_range = proxy.with_header("range", "bytes=0-65535")
        short_range = proxy.with_header("range", f"bytes={MIB}-{MIB + 99}")
        for i, fault in enumerate([*proxy.BAD_WEATHER, wrong_range, short_range,
                                   proxy.answer(400, "RequestTimeout"), proxy.answer(429)]):
            with self.subTest(fault=i):
                self.wire.faults = proxy.in_turn(fault, when=lambda asked: asked.method == "PUT")
                node.put("root", DATA[i:])
                self.wire.faults = proxy.in_turn(fault)
                self.assertEqual(node.read("root", MIB, 64 * KIB), DATA[i:][MIB:MIB + 64 * KIB])
                self.assertEqual(self.wire.spoiled, 2 * (i + 1))
        self.wire.faults = lambda _: proxy.ignore_range
        self.assertEqual(node.read("label", 4 * KIB), b"")
        self.assertEqual(node.read("root", 2 * MIB), DATA[i:][2 * MIB:])
        self.wire.faults = proxy.in_turn(proxy.answer(403, "QuotaExceeded"),
                                         when=lambda asked: asked.method == "PUT")
        self.fails(errno.ENOSPC, "no more room", node.put, "root", b"x")

    def test_a_put_that_lands_late_does_not_undo_a_newer_one(self):
        node, held = self.held(), []

        def hold(exchange):
            held.append(exchange.asked.encode())
            return False

        for turn, name in enumerate(["root", "root", "label"]):  # The first is new.
            self.wire.faults = proxy.in_turn(hold, when=lambda asked, name=name: (
                asked.method == "PUT" and asked.target.endswith(name)))
            node.put(name, b"older %d" % turn)
            node.put(name, b"newer %d" % turn)
            with socket.create_connection(("127.0.0.1", service.cluster().port)) as link:
                link.sendall(held.pop())
                self.assertIn(b" 412 ", link.recv(100))
            self.assertEqual(node.read(name), b"newer %d" % turn)

    def test_an_object_that_alone_cannot_be_read_is_damaged_unless_the_server_is_busy(self):
        self.held().put("shards/x", b"unreadable")
        node = self.impatient()
        for code, fault in ((errno.EIO, proxy.answer(403, "InvalidObjectState")),
                            (errno.EIO, proxy.answer(500)), (errno.EIO, proxy.cut_reply),
                            (errno.ENODEV, proxy.answer(503, "SlowDown"))):
            self.spoil_only("/x", fault)
            self.fails(code, "127.0.0.1", node.read, "shards/x")

    def test_a_root_is_replaced_if_it_is_empty_but_never_unseen(self):
        node = self.held()
        self.bucket.put("node/root", b"")
        node.put("root", b"mended")
        self.wire.faults = lambda asked: proxy.answer(403) if (
            asked.method == "GET" and asked.target.endswith("root")) else None
        self.fails(errno.ENODEV, "refuses", node.put, "root", b"blind")
        self.assertEqual(self.bucket.get("node/root"), b"mended")

    def test_a_dead_server_is_given_up_once_and_found_again(self):
        good = proxy.answer(200, body="label", etag="1")  # In time, however busy the machine is.
        node = self.node(deadline_ms=1500)
        self.wire.faults = lambda _: good
        node.ask("attach", LOOK)
        for fault, code in (proxy.stall, errno.ETIMEDOUT), (proxy.answer(503), errno.ENODEV):
            self.wire.reset()
            self.wire.faults = lambda _, fault=fault: fault
            self.fails(code, "127.0.0.1", node.read, "label")
            tries = len(self.wire.requests)
            self.assertIn(tries, range(1, 10))
            self.fails(code, "127.0.0.1", node.read, "label")
            self.assertEqual(len(self.wire.requests), tries)
            self.wire.faults = lambda _: good
            time.sleep(1.05)
            self.assertEqual(node.read("label"), b"label")

    def test_a_slow_uplink_is_not_a_hung_node(self):
        node = self.held(deadline_ms=2000)
        self.wire.upload_pause = 0.02  # So that the put takes longer than the deadline.
        node.put("root", DATA)
        self.assertEqual(self.bucket.get("node/root"), DATA)

    def test_a_wrong_clock_is_made_up_for(self):
        for skew in 7200, -7200:
            node = self.held(skew=skew)
            self.wire.reset()
            self.assertEqual(node.read("label"), b"label")
            self.assertEqual(len(self.wire.requests), 1)
            self.fails(errno.EBUSY, "in use", self.node(skew=-skew).ask, "attach", EXCLUSIVE)
            node.close()

    def test_redirects_are_followed(self):
        node = self.held()
        path = f"/{self.bucket.name}/node/root"
        moved = proxy.answer(307, "TemporaryRedirect", location=service.cluster().url + path)
        self.wire.faults = lambda asked: moved if asked.target == path else None
        node.put("root", DATA)
        self.assertEqual(node.read("root", MIB), DATA[MIB:])
        self.wire.faults = lambda _: proxy.answer(307, location=path)
        self.fails(errno.ENODEV, "elsewhere", node.read, "root")

        for fault in (proxy.answer(301, "PermanentRedirect", x_amz_bucket_region=ceph.REGION),
                      proxy.answer(400, "AuthorizationHeaderMalformed",
                                   f"<Region>{ceph.REGION}</Region>")):
            self.wire.reset()
            self.wire.faults = lambda asked, fault=fault: (
                fault if "/mars-1/" in asked.headers["authorization"] else None)
            lost = self.node(AWS_REGION="mars-1")
            self.assertEqual([lost.ask("probe"), lost.ask("probe")], ["exists labelled"] * 2)
            self.assertEqual(self.wire.spoiled, 1)


class Lease(Case):
    def as_if_elsewhere(self):
        """Make the lease look like one that another machine wrote."""
        text = self.bucket.get(LEASE).decode()
        for field in "host", "machine", "boot", "token":
            text = re.sub(f"(?m)^{field} .*", f"{field} elsewhere", text)
        self.bucket.put(LEASE, text.encode())

    def test_one_writer_at_a_time(self):
        first, second = self.held(), self.node()
        for hold in EXCLUSIVE, SHARED:
            self.fails(errno.EBUSY, f"process {first.process.pid} on", second.ask, "attach", hold)
        second.ask("attach", LOOK)
        self.fails(errno.EROFS, "only for reading", second.put, "root", b"x")
        second.ask("detach")
        first.ask("attach", EXCLUSIVE)
        first.ask("detach")
        self.assertEqual(list(self.bucket.sizes()), ["node/label"])
        second.ask("attach", EXCLUSIVE)

    def test_of_two_that_race_one_wins(self):
        first, second = self.node(), self.node()

        def overtaken(exchange):
            first.ask("attach", EXCLUSIVE)
            return proxy.pass_through(exchange)

        self.wire.faults = proxy.in_turn(overtaken, when=lambda asked: asked.method == "PUT")
        self.fails(errno.EBUSY, "in use", second.ask, "attach", EXCLUSIVE)
        first.put("label", b"label")

    def test_a_lost_reply_or_a_server_without_conditions_is_no_rival(self):
        self.wire.faults = proxy.in_turn(proxy.lose_reply, when=lambda asked: asked.method == "PUT")
        self.held().close()
        self.wire.faults = lambda asked: proxy.answer(501, "NotImplemented") if (
            {"if-match", "if-none-match"} & set(asked.headers)) else None
        self.assertEqual(self.held().ask("probe"), "exists labelled attached")

    def test_a_conflict_is_not_taken_for_a_server_without_conditions(self):
        conflict = proxy.answer(409, "ConditionalRequestConflict")
        conditions = []

        def note(exchange):
            conditions.append(exchange.asked.headers.get("if-none-match"))
            return proxy.pass_through(exchange)

        self.wire.faults = proxy.in_turn(conflict, conflict, note,
                                         when=lambda asked: asked.method == "PUT")
        self.node().ask("attach", EXCLUSIVE)
        self.assertEqual(conditions, ["*"])

    def test_a_release_that_is_tried_again_spares_the_next_holder(self):
        first, second = self.held(), self.node()

        def overtaken(exchange):
            exchange.forward()
            second.ask("attach", EXCLUSIVE)
            return False

        self.wire.faults = proxy.in_turn(*[proxy.answer(503)] * 4, overtaken,
                                         when=lambda asked: asked.method == "DELETE")
        first.ask("detach")
        self.fails(errno.EBUSY, f"process {second.process.pid} on", first.ask, "attach", EXCLUSIVE)

    def test_this_machine_takes_over_after_a_kill(self):
        first = self.held()
        first.process.kill()
        harness.wait_until(lambda: not harness.is_running(first.process.pid), "the kill")
        second = self.held()
        second.process.kill()
        second.process.wait()
        self.held()

    def test_another_machine_waits_for_the_term_by_the_servers_clock(self):
        first, second = self.held(), self.node(skew=600)
        first.process.kill()
        self.as_if_elsewhere()
        self.fails(errno.EBUSY, "elsewhere.*try again in [23].. seconds", second.ask, "attach",
                   EXCLUSIVE)
        self.wire.faults = lambda _: proxy.later_by(200)
        self.fails(errno.EBUSY, "in use", second.ask, "attach", EXCLUSIVE)
        self.wire.faults = lambda _: proxy.later_by(302)
        second.ask("attach", EXCLUSIVE)

    def test_it_is_renewed_and_outlives_a_wipe_but_not_an_outage(self):
        node = self.held(PIGGYFS_LEASE_SECONDS="8")
        self.bucket.wipe()
        self.assertEqual(node.ask("probe"), "exists attached")
        self.fails(errno.ENODEV, "label is gone", node.put, "root", b"x")
        harness.wait_until(self.bucket.sizes, "the lease to be written again")
        node.put("label", b"label")

        self.wire.faults = lambda asked: proxy.hang_up if "lease" in asked.target else None
        harness.wait_until(lambda: "attached" not in node.ask("probe"), "the lease to lapse")
        self.wire.faults = proxy.in_turn()
        self.fails(errno.ENODEV, "lapsed", node.put, "root", b"x")
        self.fails(errno.ENODEV, "lapsed", node.ask, "remove", "label")
        node.ask("attach", EXCLUSIVE)
        node.put("root", b"x")

    def test_a_holder_that_was_displaced_stops(self):
        node = self.held()
        self.as_if_elsewhere()
        self.fails(errno.ENODEV, "has taken", node.put, "label", b"mine")
        self.assertEqual(node.ask("probe"), "exists labelled")
        node.ask("detach")
        self.assertIn(b"elsewhere", self.bucket.get(LEASE))


if __name__ == "__main__":
    harness.main()
