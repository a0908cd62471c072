"""The filesystems that the benchmarks measure. Each lives in one directory while it is entered."""

import json
import os
import shutil
import subprocess
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

from workloads import drop_caches

PIGGYFS = Path(os.environ.get("PIGGYFS", "tools/piggyfs")).resolve()


def run(*command: object, check: bool = True) -> str:
    done = subprocess.run([str(word) for word in command], capture_output=True, text=True,
                          stdin=subprocess.DEVNULL, check=False)
    if check and done.returncode:
        raise RuntimeError(f"{done.args} exited {done.returncode}: {done.stdout}{done.stderr}")
    return done.stdout


def wait_for(what: str, condition: Callable[[], object], seconds: float = 60) -> None:
    deadline = time.monotonic() + seconds
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError(f"gave up waiting for {what}")
        time.sleep(0.1)


@contextmanager
def scratch(home: Path) -> Iterator[Path]:
    (home / "mnt").mkdir(parents=True)
    try:
        yield home / "mnt"
    finally:
        run("rm", "-rf", "--one-file-system", home)


class Bare:
    def __init__(self, home: Path) -> None:
        self.home, self.dir = home, home / "mnt"

    @contextmanager
    def entered(self) -> Iterator[None]:
        with scratch(self.home):
            yield

    def chill(self) -> None:
        drop_caches()

    def rebuild(self) -> tuple[int, float] | None:
        """Empty one node and have it rebuilt: the bytes written to it, and the seconds taken."""
        return None


class Piggyfs(Bare):
    """Mounted with norepair, so that a rebuild starts on a command, as GlusterFS's does."""

    def __init__(self, home: Path, nodes: Sequence[Path] = (), create: Sequence[str] = (),
                 options: str = "norepair", program: Path = PIGGYFS) -> None:
        super().__init__(home)
        self.program = program
        self.volume, self.create, self.options = home / "volume.db", create, options
        self.nodes = list(nodes) or [home / f"node{i}" for i in range(6)]

    @contextmanager
    def entered(self) -> Iterator[None]:
        with scratch(self.home):
            run(self.program, "create", self.volume, *self.nodes, *self.create)
            self.mount()
            try:
                yield
            finally:
                run(self.program, "unmount", self.dir)

    def mount(self) -> None:
        run(self.program, "mount", self.volume, self.dir, "-o", self.options)

    def pid(self) -> int:
        status = run(self.program, "status", self.volume, "--json", check=False)
        return int(json.loads(status)["pid"])

    def chill(self) -> None:
        """The daemon's own caches go too."""
        run(self.program, "unmount", self.dir)
        self.mount()
        drop_caches()

    def lose_node(self) -> None:
        shutil.rmtree(self.nodes[0])
        self.pid()
        time.sleep(1)  # A node is made again only once it has been still for a moment.

    def rebuild(self) -> tuple[int, float]:
        self.chill()
        self.lose_node()
        run(self.program, "--version")
        began = time.monotonic()
        counts = json.loads(run(self.program, "repair", self.volume, "--json"))
        return counts["rebuilt_bytes"], time.monotonic() - began


class Gluster(Bare):
    """A disperse 4+2 volume with default options. Its servers have namespaces of their own, with
    loopback as the only network, and all end when the first process does."""

    HOST = "127.0.0.2"  # A brick may not be on 127.0.0.1.
    SERVE = """
        hostname "$1" && ip link set lo up && ip address add "$1/8" dev lo || exit
        for path in /run /var/log /var/lib/glusterd; do
            mkdir -p "$2$path" "$path" && mount --bind "$2$path" "$path" || exit
        done
        mkdir /run/gluster /var/log/glusterfs
        glusterd -N --xlator-option "management.transport.socket.bind-address=$1" &
        wait
    """

    def __init__(self, home: Path) -> None:
        super().__init__(home)
        self.bricks = [home / f"brick{i}" for i in range(6)]
        self.init = 0

    def volume(self, *words: object, check: bool = True) -> str:
        return run("nsenter", "-t", self.init, "-n", "-m", "-u", "-p", "gluster", "--mode=script",
                   "volume", *words, check=check)

    def online(self) -> bool:
        lines = self.volume("status", "peer", "detail", check=False).splitlines()
        return [line.split()[-1] for line in lines if line.startswith("Online")] == ["Y"] * 6

    @staticmethod
    def spawn(stack: ExitStack, *command: object) -> int:
        child = stack.enter_context(subprocess.Popen(
            [str(word) for word in command], stdin=subprocess.DEVNULL, stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL))
        stack.callback(child.kill)
        return child.pid

    @contextmanager
    def entered(self) -> Iterator[None]:
        with scratch(self.home), ExitStack() as stack:
            state = self.home / "state"
            outer = self.spawn(stack, "unshare", "-n", "-m", "-u", "-p", "--mount-proc",
                               "--kill-child", "sh", "-c", self.SERVE, "sh", self.HOST, state)
            wait_for("the servers' namespaces", (state / "var/log/glusterfs").exists)
            self.init = int(Path(f"/proc/{outer}/task/{outer}/children").read_text())
            wait_for("glusterd", lambda: "<opRet>0" in self.volume("list", "--xml", check=False))
            self.volume("create", "peer", "disperse", 6, "redundancy", 2,
                        *(f"{self.HOST}:{brick}" for brick in self.bricks), "force")
            self.volume("start", "peer")
            wait_for("the bricks", self.online)

            self.spawn(stack, "nsenter", "-t", self.init, "-n", "glusterfs", "-N", "-l",
                       self.home / "client.log", "-s", self.HOST, "--volfile-id=peer", self.dir)
            stack.callback(run, "umount", "-l", self.dir, check=False)
            wait_for("the mount", self.dir.is_mount)
            yield

    def fragments(self) -> list[str]:
        return sorted(run("find", self.bricks[0], "-name", ".glusterfs", "-prune", "-o",
                          "-type", "f", "-printf", "%s %P\n", check=False).splitlines())

    def settled(self) -> bool:
        return self.volume("heal", "peer", "info").count("Number of entries: 0\n") == 6

    def rebuild(self) -> tuple[int, float]:
        brick = f"{self.HOST}:{self.bricks[0]}"
        wait_for("pending heals", self.settled, 600)
        before = self.fragments()
        self.volume("reset-brick", "peer", brick, "start")
        shutil.rmtree(self.bricks[0])
        drop_caches()

        began = time.monotonic()
        self.volume("reset-brick", "peer", brick, brick, "commit", "force")
        wait_for("the bricks", self.online)
        wait_for("the heal to start",
                 lambda: "has been successful" in self.volume("heal", "peer", "full", check=False))
        wait_for("the heal", lambda: self.fragments() == before and self.settled(), 900)
        run("sync", "-f", self.bricks[0])
        return sum(int(line.split()[0]) for line in before), time.monotonic() - began
