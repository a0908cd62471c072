"""What tests on real mounts share: scratch volumes, disks, waiting, skipping and cleaning up.

    import harness

    class Heals(harness.Case):
        def test_a_deleted_node_is_rebuilt(self):
            volume = self.volume(6)
            sums = harness.fill(volume.mount(), files=20, size=100_000)
            volume.delete_node(0)
            volume.wait_for("healthy")
            self.assertEqual(harness.checksums(volume.dir), sums)

    if __name__ == "__main__":
        harness.main()

List the file in MOUNTED_TESTS. To run one by hand, from the build directory:

    python3 ../tests/mounted/test_heal.py [CLASS[.METHOD]]

PIGGYFS_BUILD names the build directory, PIGGYFS the program, and TMPDIR the scratch disk.
PIGGYFS_FULL=1 asks for full sizes. Whatever a case started or mounted under its scratch directory
is gone when it ends, even if the test itself is killed.
"""

import contextlib
import faulthandler
import hashlib
import json
import os
import random
import re
import shutil
import signal
import stat
import subprocess
import sys
import tempfile
import threading
import time
import traceback
import unittest
from pathlib import Path

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
SOURCE = Path(__file__).resolve().parents[2]
BUILD = Path(os.environ.get("PIGGYFS_BUILD", ".")).resolve()
PIGGYFS = Path(os.environ.get("PIGGYFS", BUILD / "tools" / "piggyfs")).absolute()
FULL = os.environ.get("PIGGYFS_FULL", "0") not in ("", "0")
# Every time limit is this many times as long. `make check` raises it for a build with sanitizers.
PATIENCE = int(os.environ.get("PIGGYFS_PATIENCE", "1"))

# Every process that a case starts inherits this variable, which is how the sweep knows its own.
_MARK = "PIGGYFS_TEST_SCRATCH"
_LOG_LINES = 40 if FULL else 12  # Of each daemon's log, in the report of a failure.
# Beside GCC's ASan, UBSan ignores log_path. So it aborts, and ASan reports where.
_SANITIZERS = {name: f"{ours}:{os.environ.get(name, '')}" for name, ours in (
    ("ASAN_OPTIONS", "handle_abort=1"), ("UBSAN_OPTIONS", "abort_on_error=1"),
    ("TSAN_OPTIONS", ""))}
os.environ["PATH"] += ":/usr/sbin:/sbin"


def sized(usual, full):
    """The first in `make check`, the second under PIGGYFS_FULL=1."""
    return full if FULL else usual


def run(*args, code=0, timeout=None, **popen):
    """Run a command, capturing text. `code` is the exit code wanted, a tuple of them, or None."""
    popen.setdefault("stdin", None if "input" in popen else subprocess.DEVNULL)
    done = subprocess.run([str(arg) for arg in args], capture_output=True, text=True, check=False,
                          timeout=PATIENCE * (timeout or sized(120, 1800)),
                          errors="surrogateescape", **popen)
    if code is not None and done.returncode not in (code if isinstance(code, tuple) else (code,)):
        raise AssertionError(f"{done.args} exited {done.returncode}, not {code}:\n"
                             f"{done.stdout}{done.stderr}")
    return done


def piggyfs(*args, **options):
    return run(PIGGYFS, *args, **options)


def wait_until(condition, what, timeout=60):
    """Poll until condition() is true, and return its value. `what` may be a function."""
    timeout *= PATIENCE
    deadline = time.monotonic() + timeout
    pause = 0.01
    while not (value := condition()):
        if time.monotonic() > deadline:
            raise AssertionError(f"waited {timeout} s for {what() if callable(what) else what}")
        time.sleep(pause)
        pause = min(pause * 1.5, 0.25)
    return value


def mounts(pid="self"):
    """(mount point, type) of every mount, oldest first. Touches none of them."""
    found = []
    for line in Path(f"/proc/{pid}/mountinfo").read_bytes().splitlines():
        fields = line.split(b" ")
        point = re.sub(rb"\\([0-7]{3})", lambda match: bytes([int(match[1], 8)]), fields[4])
        found.append((Path(os.fsdecode(point)), os.fsdecode(fields[fields.index(b"-") + 1])))
    return found


def is_mounted(path):
    return any(point == Path(path) for point, _ in mounts())


def is_running(pid):
    """False once a process has closed its files, even if nobody has reaped it."""
    try:
        return Path(f"/proc/{pid}/stat").read_text().rpartition(") ")[2][0] not in "ZX" or len(
            os.listdir(f"/proc/{pid}/task")) > 1
    except (FileNotFoundError, ProcessLookupError):
        return False


def write_random(path, size, seed=0, sync=False):
    """Write `size` bytes that depend on the seed alone, and return their checksum."""
    rng, digest = random.Random(seed), hashlib.sha1()
    with open(path, "wb") as out:
        for start in range(0, size, MIB):
            block = rng.randbytes(min(MIB, size - start))
            digest.update(block)
            out.write(block)
        if sync:
            out.flush()
            os.fsync(out.fileno())
    return digest.hexdigest()


def fsync(path):
    """On piggyfs, syncing any file or directory makes every earlier change durable."""
    fd = os.open(path, os.O_RDONLY)
    try:
        os.fsync(fd)
    finally:
        os.close(fd)


def fill(root, files, size, prefix="file"):
    """Write and sync random files, and return what checksums() should say of them."""
    names = [f"{prefix}{i}" for i in range(files)]
    sums = {name: write_random(Path(root, name), size, seed=name) for name in names}
    fsync(root)
    return sums


def checksum(path):
    digest = hashlib.sha1()
    with open(path, "rb") as file:
        while block := file.read(MIB):
            digest.update(block)
    return digest.hexdigest()


def _walk(root):
    with os.scandir(root) as entries:
        for entry in list(entries):
            if entry.is_dir(follow_symlinks=False):
                yield from _walk(entry.path)
            else:
                yield entry


def checksums(root):
    """{relative path: checksum, or a link's target} of all files below `root`."""
    return {os.path.relpath(entry.path, root):
            os.readlink(entry.path) if entry.is_symlink() else checksum(entry.path)
            for entry in _walk(root)}


def _raise_unless_gone(error):
    if not isinstance(error, FileNotFoundError):
        raise error


def file_stats(*roots):
    """{path: its lstat} of all files below `roots`. A daemon deletes files and directories on its
    nodes at any time, so what goes during the walk is left out."""
    stats = {}
    for root in roots:
        for directory, _, names in os.walk(root, onerror=_raise_unless_gone):
            for path in (Path(directory, name) for name in names):
                with contextlib.suppress(FileNotFoundError):
                    stats[path] = path.lstat()
    return stats


def tree_bytes(*roots):
    """The sum of the files' sizes."""
    return sum(found.st_size for found in file_stats(*roots).values())


def evict(*roots):
    """Drop these trees' files, and only these, from the page cache."""
    for path, found in file_stats(*roots).items():
        if stat.S_ISREG(found.st_mode):
            with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def need_root():
    if os.geteuid() != 0:
        raise unittest.SkipTest("needs root")


def need_fuse():
    if not os.access("/dev/fuse", os.R_OK | os.W_OK):
        raise unittest.SkipTest("needs access to /dev/fuse")


def need_tools(*names):
    for name in names:
        if not shutil.which(name):
            raise unittest.SkipTest(f"needs {name}")


def _detach(point):
    command = ["umount", "-icl"] if os.geteuid() == 0 else ["fusermount3", "-uz"]
    run(*command, point, code=None)


def _kill_marked(scratch):
    mark = os.fsencode(f"{_MARK}={scratch}")
    killed = []
    for pid in (int(name) for name in os.listdir("/proc") if name.isdigit()):
        with contextlib.suppress(OSError):
            if mark in Path(f"/proc/{pid}/environ").read_bytes().split(b"\0"):
                os.kill(pid, signal.SIGKILL)
                killed.append(pid)
    return killed


def _sweep(scratch):
    killed = _kill_marked(scratch)
    wait_until(lambda: not any(map(is_running, killed)), f"processes {killed} to die")
    for point, _ in reversed(mounts()):
        if point.is_relative_to(scratch):
            _detach(point)
    run("chmod", "-R", "u+rwX", scratch, code=None)
    run("rm", "-rf", "--one-file-system", scratch)


def _abridged(log, scratch):
    """The end of a daemon's log, without the scratch directory in each path."""
    lines = [line[:200] for line in log.replace(f"{scratch}/", "").splitlines()]
    if len(lines) > _LOG_LINES:
        lines = [f"({len(lines) - _LOG_LINES} lines are left out)", *lines[-_LOG_LINES:]]
    return "".join(f"{line}\n" for line in lines)


class Volume:
    """A volume file, its nodes and a mount point. Case.volume makes one."""

    def __init__(self, home, nodes):
        self.path = home / "volume.db"
        self.dir = home / "mnt"
        self.log_path = home / "daemon.log"
        self.nodes = nodes
        self.pid = None
        self.daemon = None  # A Popen, unless it was mounted in the background.

    def run(self, command, *args, **options):
        """piggyfs COMMAND VOLUME ARGS..., where the command may be two words, as "node add"."""
        return piggyfs(*command.split(), self.path, *args, **options)

    def json(self, command, *args, **options):
        return json.loads(self.run(command, "--json", *args, **options).stdout)

    def status(self):
        return self.json("status", code=(0, 1, 2))

    def wait_for(self, state, timeout=None):
        """Wait for a state by name, or for a function of the status, and return that status."""
        wanted = state if callable(state) else lambda status: status["state"] == state
        seen = {}

        def reached():
            seen.update(self.status())
            return wanted(seen)

        wait_until(reached, lambda: f"{state}; the last status was {seen}",
                   timeout or sized(60, 900))
        return seen

    def mount(self, *options, background=False, env=None):
        """Mount with these -o options and return the mount point. The log goes to log_path,
        except in the background, which is how users mount."""
        need_fuse()
        args = ["mount", self.path, self.dir] + (["-o", ",".join(options)] if options else [])
        env = {**os.environ, **(env or {})}
        if background:
            piggyfs(*args, env=env)
            self.daemon, self.pid = None, self.status()["pid"]
            return self.dir
        logged = len(self.log())
        with open(self.log_path, "ab") as log:
            self.daemon = subprocess.Popen([PIGGYFS, *args, "-f"], stdin=subprocess.DEVNULL,
                                           stdout=log, stderr=log, env=env)
        self.pid = self.daemon.pid
        wait_until(lambda: self._serving(logged), "the mount")
        return self.dir

    def _serving(self, logged):
        """The mount answers earlier, but is busy until the daemon's own first call has ended."""
        if self.daemon.poll() is not None:
            raise AssertionError(f"mount exited {self.daemon.returncode}:\n{self.log()}")
        return " is mounted on " in self.log()[logged:]

    def unmount(self):
        """Also checks that the daemon exited 0, so that a sanitizer's report fails the test."""
        piggyfs("unmount", self.dir)
        self.wait_exit()

    def wait_exit(self, code=0):
        wait_until(lambda: not is_running(self.pid), "the daemon to exit")
        if self.daemon and self.daemon.wait() != code:
            raise AssertionError(f"the daemon exited {self.daemon.returncode}, not {code}")
        self.daemon = self.pid = None

    def remount(self, *options):
        self.unmount()
        return self.mount(*options)

    def kill(self, detach=True):
        """kill -9 the daemon, and clear its dead mount unless told not to."""
        os.kill(self.pid, signal.SIGKILL)
        self.wait_exit(-signal.SIGKILL)
        if detach:
            _detach(self.dir)

    def delete_node(self, *indexes):
        """rm -rf, repeated if the daemon put a file there meanwhile."""
        for index in indexes:
            wait_until(lambda: run("rm", "-rf", self.nodes[index], code=None).returncode == 0,
                       "rm -rf to succeed")

    @contextlib.contextmanager
    def nodes_away(self, *indexes):
        """Rename nodes for a while. Mount with ro or norepair, or they are made again."""
        moves = [(self.nodes[i], self.nodes[i].with_name(self.nodes[i].name + ".away"))
                 for i in indexes]
        for node, away in moves:
            node.rename(away)
        yield
        for node, away in moves:
            away.rename(node)

    def delete_file(self):
        """Delete the volume file, and all that is kept beside it."""
        for path in self.path.parent.glob(self.path.name + "*"):
            path.unlink()

    def io(self):
        """The kernel's counts for the daemon, such as read_bytes."""
        lines = Path(f"/proc/{self.pid}/io").read_text().splitlines()
        return {name: int(value) for name, value in (line.split(": ") for line in lines)}

    def log(self):
        return self.log_path.read_text(errors="replace") if self.log_path.exists() else ""


class LoopDisk:
    """An ext4 image, mounted on `dir` to begin with. Its loop device goes when it is unmounted."""

    def __init__(self, image, point, size):
        self.image, self.dir = image, point
        with open(image, "wb") as file:
            file.truncate(size)
        self.format()
        self.mount()

    def format(self):
        run("mkfs.ext4", "-qF", "-b", "4096", "-m", "0", "-E", "lazy_journal_init=1", self.image)

    def mount(self, point=None):
        self.dir = point or self.dir
        run("mount", "-o", "loop,noinit_itable", self.image, self.dir)

    def unmount(self, lazy=False):
        run("umount", *(["-l"] if lazy else []), self.dir)
        if not lazy:
            self.wait_until_unused()

    def wait_until_unused(self):
        """A new mount namespace, of any test, starts with a copy of every mount. Until it drops
        that, the filesystem lives on: mounting the image would join it, whatever that holds."""
        wait_until(lambda: not run("losetup", "--associated", self.image).stdout,
                   f"the loop device of {self.image} to go")


class Case(unittest.TestCase):
    """Each test has its own directory, self.scratch. Call super().setUp() if you override it."""

    timeout = sized(240, 3600)  # Seconds, after which the test's processes are killed.

    def setUp(self):
        self.scratch = Path(tempfile.mkdtemp(prefix="piggyfs-test.")).resolve()
        self.scratch.chmod(0o755)
        self._volumes, self._children = [], []
        # The janitor sweeps when its input closes: after the test, or when this process dies.
        janitor = subprocess.Popen([sys.executable, "-B", __file__, self.scratch],
                                   stdin=subprocess.PIPE, start_new_session=True)
        os.environ[_MARK] = str(self.scratch)
        # A daemon in the background has no standard error, and one that is killed no exit code.
        self._reports = self.directory("sanitizers")
        self._reports.chmod(0o1777)
        for name, given in _SANITIZERS.items():
            os.environ[name] = f"{given}:log_path={self._reports}/report"
        watchdog = threading.Timer(PATIENCE * self.timeout, self._time_out)
        watchdog.daemon = True
        watchdog.start()
        self.addCleanup(self._clean_up, janitor, watchdog)

    def _time_out(self):
        print(f"{self.id()} has run for {PATIENCE * self.timeout} s", file=sys.stderr, flush=True)
        faulthandler.dump_traceback()
        _kill_marked(self.scratch)

    def _clean_up(self, janitor, watchdog):
        timed_out = watchdog.finished.is_set()
        watchdog.cancel()
        daemons = [volume.daemon for volume in self._volumes if volume.daemon]
        crashed = [daemon.returncode for daemon in daemons if daemon.poll()]
        self.logs = "".join(f"--- {volume.log_path}\n{_abridged(volume.log(), self.scratch)}"
                            for volume in self._volumes[-3:] if volume.log())
        reports = "".join(path.read_text(errors="replace") for path in self._reports.iterdir())
        del os.environ[_MARK]
        janitor.communicate()
        for child in daemons + self._children:
            child.kill()
            with child:
                pass
        if reports:
            self.fail(f"a sanitizer reported:\n{reports}")
        self.assertFalse(timed_out, "the test timed out")
        self.assertEqual(crashed, [], "a daemon died by itself")
        self.assertEqual(janitor.returncode, 0, f"could not clean up {self.scratch}")

    def directory(self, name):
        """A new directory whose name starts with `name`."""
        path = Path(tempfile.mkdtemp(prefix=name + ".", dir=self.scratch))
        path.chmod(0o755)
        return path

    def volume(self, nodes=6, *options, create=True):
        """Create a volume on that many new directories, or on a list of locations. The options
        are those of `piggyfs create`."""
        home = self.directory("volume")
        if isinstance(nodes, int):
            nodes = [home / f"node{i}" for i in range(nodes)]
        volume = Volume(home, list(nodes))
        volume.dir.mkdir()
        self._volumes.append(volume)
        if create:
            volume.run("create", *volume.nodes, *options)
        return volume

    def spawn(self, *args, **popen):
        """Start a process that is killed, if need be, when the test ends."""
        self._children.append(subprocess.Popen([str(arg) for arg in args], **popen))
        return self._children[-1]

    def tmpfs(self, size):
        """Mount a tmpfs of `size` bytes and return its mount point, or skip."""
        need_root()
        point = self.directory("tmpfs")
        done = run("mount", "-t", "tmpfs", "-o", f"size={size},mode=755", "tmpfs", point, code=None)
        if done.returncode:
            self.skipTest(f"needs to mount a tmpfs: {done.stderr.strip()}")
        return point

    def loop_disk(self, size):
        """Mount a new LoopDisk of `size` bytes, or skip."""
        need_root()
        need_tools("mkfs.ext4", "losetup")
        if run("losetup", "--find", code=None).returncode:
            self.skipTest("needs loop devices")
        point = self.directory("disk")
        return LoopDisk(point.with_name(point.name + ".img"), point, size)


class _Result(unittest.TextTestResult):
    """One line per case, in cmocka's words, so that one script can count both kinds. Often only the
    start of a log is kept, so there the failures come first, each with its cause."""

    def startTestRun(self):
        super().startTestRun()
        self._held, self._causes, self._reported = [], [], set()

    def startTest(self, test):
        super().startTest(test)
        self._causes = []
        self._before = (time.monotonic(), len(self.errors), len(self.failures), len(self.skipped))

    def _note_cause(self, err):
        self._causes.append(" ".join("".join(traceback.format_exception_only(*err[:2])).split()))

    def addError(self, test, err):
        super().addError(test, err)
        self._note_cause(err)

    def addFailure(self, test, err):
        super().addFailure(test, err)
        self._note_cause(err)

    def addSubTest(self, test, subtest, err):
        super().addSubTest(test, subtest, err)
        if err:
            self._note_cause(err)

    def _say_later(self, line):
        if self.stream.isatty():
            self.stream.writeln(line)
        else:
            self._held.append(line)

    def addSkip(self, test, reason):
        super().addSkip(test, reason)
        if not isinstance(test, unittest.TestCase):  # A whole class or module, which never starts.
            self._say_later(f"[  SKIPPED ] {test.id().split()[-1].strip('()')}: {reason}")

    def stopTest(self, test):
        super().stopTest(test)
        began, errors, failures, skips = self._before
        if self._causes:
            self.stream.writeln(f"[  FAILED  ] {test.id()}: {self._causes[0][:300]}")
            self.printErrorList("ERROR", self.errors[errors:])
            self.printErrorList("FAIL", self.failures[failures:])
            self._reported.update(map(id, self.errors[errors:] + self.failures[failures:]))
            self.stream.write(getattr(test, "logs", ""))
        elif len(self.skipped) > skips:
            self._say_later(f"[  SKIPPED ] {test.id()}: {self.skipped[-1][1]}")
        else:
            self._say_later(f"[       OK ] {test.id()} ({time.monotonic() - began:.1f} s)")
        self.stream.flush()

    def printErrors(self):
        """The end of the run. What is left to report went wrong outside any case."""
        self.printErrorList("ERROR", [fault for fault in self.errors + self.failures
                                      if id(fault) not in self._reported])
        for line in self._held:
            self.stream.writeln(line)


def main():
    """Run the calling file's tests, and exit as automake expects: 77 if all were skipped."""
    # A shell's background job ignores SIGINT, and so would the programs that tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    runner = unittest.TextTestRunner(resultclass=_Result, verbosity=0)
    result = unittest.main(testRunner=runner, exit=False).result
    if not result.wasSuccessful() or not (result.testsRun or result.skipped):
        sys.exit(1)
    sys.exit(77 if len(result.skipped) >= result.testsRun else 0)


if __name__ == "__main__":
    sys.stdin.read()
    _sweep(Path(sys.argv[1]))
