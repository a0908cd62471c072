"""Real programs work on a mount while a node is deleted under them."""

import os
import random
import shutil
import socket
import time
from concurrent.futures import ThreadPoolExecutor

import harness
import syscalls
from harness import MIB, run, sized

SOURCES = ("configure.ac", "Makefile.am", "README.md", "codec", "docs", "fs", "meta", "tests",
           "tools")
BUILT = shutil.ignore_patterns("*.o", "*.lo", "*.la", "*.log", "*.trs", ".*", "piggyfs", "*_test")
GIT = ("git", "-c", "user.name=test", "-c", "user.email=test@localhost", "-c", "gc.auto=0")

# Those of stress-ng's filesystem class that keep to the directory they are given. That leaves out
# iomix, which drops the whole machine's caches.
STRESSORS = ("access chdir chmod chown copy-file dentry dir dirdeep dirmany fallocate fcntl "
             "filename flock fpunch hdd lease link lockf lockofd mknod rename symlink "
             "sync-file touch utime xattr").split()


def copy_sources(target):
    for name in SOURCES:
        if (harness.SOURCE / name).is_dir():
            shutil.copytree(harness.SOURCE / name, target / name, ignore=BUILT)
        else:
            shutil.copy(harness.SOURCE / name, target)
    run("chmod", "-R", "u+w", target)
    return target


def add_oddities(tree):
    """One of everything that an archiver has to keep."""
    os.link(tree / "README.md", tree / "fs" / "hard link")
    os.symlink("../nowhere", tree / "dangling")
    os.mkfifo(tree / "fifo")
    with syscalls.opened(tree / "sparse") as fd:
        os.pwrite(fd, b"middle", 20 * MIB)
        os.ftruncate(fd, 50 * MIB)
    harness.write_random(tree / os.fsdecode(b"\xff\n large"), sized(20, 500) * MIB)
    os.setxattr(tree / "sparse", "user.note", b"\0binary")
    os.setxattr(tree / "sparse", syscalls.ACCESS_ACL, syscalls.acl(0o640, {1001: 6}))
    os.setxattr(tree / "meta", syscalls.DEFAULT_ACL, syscalls.acl(0o750, {1001: 7}))
    os.utime(tree / "sparse", ns=(0, 2**32 * 10**9 + 123456789))
    (tree / "codec").chmod(0o3775)
    if os.geteuid() == 0:
        os.mknod(tree / "device", 0o020600, os.makedev(240, 70000))
        os.chown(tree / "Makefile.am", 1001, 1002)
    if harness.FULL:
        run("cp", "-a", "/usr/include", tree)
    return tree


class Programs(harness.Case):
    timeout = 3600  # A build on a busy machine.

    def setUp(self):
        super().setUp()
        self.vol = self.volume(6)
        self.root = self.vol.mount()
        self.sums = harness.fill(self.root, files=1, size=20 * MIB)

    def losing_a_node(self, work):
        """Call work(directory) on new directories until a node has been deleted during a call.
        Then heal and remount, and return the last directory."""
        def delete():
            time.sleep(0.3)
            self.vol.delete_node(random.randrange(6))

        with ThreadPoolExecutor(1) as pool:
            deletion, rounds = pool.submit(delete), 0
            while not rounds or not deletion.done():
                rounds += 1
                place = self.root / f"round{rounds}"
                place.mkdir()
                work(place)
            deletion.result()
        self.vol.wait_for("healthy")
        self.vol.unmount()
        self.vol.run("fsck", "-n")
        self.vol.mount()
        self.assertEqual(harness.checksum(self.root / "file0"), self.sums["file0"])
        return place

    def test_building_this_project(self):
        harness.need_tools("autoreconf", "make", "cc")
        env = {name: value for name, value in os.environ.items() if not name.startswith("MAKE")}
        make = ("make", "-j2", sized("tools/piggyfs", "all"))

        def build(place):
            copy_sources(place)
            configure = ("./configure", *sized(["CFLAGS=-O0", "--disable-shared"], []))
            for command in (("autoreconf", "-i"), configure, make):
                run(*command, cwd=place, env=env, timeout=self.timeout)

        place = self.losing_a_node(build)
        self.assertNotIn("CC", run(*make, cwd=place, env=env).stdout)
        self.assertIn("pb-all", run(place / "tools" / "piggyfs", "codes").stdout)

    def test_git(self):
        harness.need_tools("git")
        origin = copy_sources(self.directory("origin"))
        if harness.FULL:
            run("cp", "-a", "/usr/include", origin)
        run(*GIT, "init", cwd=origin)
        for part in ("fs", "meta", "."):
            run(*GIT, "add", part, cwd=origin)
            run(*GIT, "commit", "-m", part, cwd=origin)

        def clone(place):
            run(*GIT, "clone", "--no-hardlinks", origin, place)
            run(*GIT, "gc", cwd=place)
            run(*GIT, "fsck", "--full", "--strict", cwd=place)

        place = self.losing_a_node(clone)
        run(*GIT, "fsck", "--full", "--strict", cwd=place)
        run(*GIT, "diff-files", "--quiet", cwd=place)  # Trusts inode numbers and times alone.

    def test_rsync(self):
        harness.need_tools("rsync")
        tree = add_oddities(copy_sources(self.directory("tree")))
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(tree / "socket"))

        def changes(place, *options):
            return run("rsync", "-aHAXS", "--itemize-changes", "--modify-window=-1", *options,
                       f"{tree}/", place).stdout

        def copy_twice(place):
            self.assertIn("sparse", changes(place))
            self.assertEqual(changes(place), "")

        place = self.losing_a_node(copy_twice)
        self.assertEqual(changes(place, "--checksum"), "")
        self.assertLess((place / "sparse").stat().st_blocks * 512, MIB)

    def test_tar(self):
        harness.need_tools("tar")
        tree = add_oddities(copy_sources(self.directory("tree")))
        tar = ("tar", "--format=posix", "--xattrs", "--acls", "--sparse", "--warning=no-timestamp")
        run(*tar, "-cf", self.scratch / "in.tar", "-C", tree, ".")

        def unpack_and_pack(place):
            self.assertEqual(run(*tar, "-xpf", self.scratch / "in.tar", "-C", place).stderr, "")
            self.assertEqual(run(*tar, "-cf", self.root / "out.tar", "-C", place, ".").stderr, "")

        place = self.losing_a_node(unpack_and_pack)
        run(*tar, "--compare", "-f", self.scratch / "in.tar", "-C", place)
        run(*tar, "--compare", "-f", self.root / "out.tar", "-C", tree)

    def test_sqlite_with_two_writers(self):
        harness.need_tools("sqlite3")
        commits = sized(300, 5000)
        script = ".timeout 100000\n" + commits * (
            "BEGIN IMMEDIATE; INSERT INTO t SELECT count(*), randomblob(3000) FROM t;"
            "UPDATE t SET b = randomblob(2000) WHERE n = (SELECT count(*) / 2 FROM t); COMMIT;\n")

        def write(place):
            made = run("sqlite3", place / "db", "PRAGMA journal_mode = WAL",
                       "CREATE TABLE t (n UNIQUE, b); CREATE INDEX i ON t (b)")
            self.assertEqual(made.stdout, "wal\n")
            with ThreadPoolExecutor(2) as writers:
                list(writers.map(lambda db: run("sqlite3", "-bail", db, input=script),
                                 [place / "db"] * 2))

        found = run("sqlite3", self.losing_a_node(write) / "db", "PRAGMA integrity_check",
                    "SELECT count(*) FROM t")
        self.assertEqual(found.stdout.split(), ["ok", str(2 * commits)])

    def fio(self, engine, blocks):
        harness.need_tools("fio")
        job = ("fio", "--name=job", f"--ioengine={engine}", "--rw=randwrite", blocks, "--numjobs=2",
               f"--size={sized(32, 512)}m", "--verify=crc32c", "--verify_fatal=1",
               "--verify_state_save=0")
        place = self.losing_a_node(lambda place: run(*job, cwd=place))
        run(*job, "--verify_only", cwd=place)

    def test_fio_by_psync(self):
        self.fio("psync", "--bsrange=512-128k")

    def test_fio_by_mmap(self):
        self.fio("mmap", "--bs=16k")

    def test_stress_ng(self):
        harness.need_tools("stress-ng")
        sizes = [f"--{name}-bytes=16m" for name in ("fallocate", "hdd", "sync-file")]
        sizes.append("--copy-file-bytes=128m")  # The least that it takes.

        def stress(place):
            for group in sized([STRESSORS[0::2], STRESSORS[1::2]], [[name] for name in STRESSORS]):
                done = run("stress-ng", *(f"--{name}=1" for name in group), *sizes, "--verify",
                           "--timeout", sized(2, 5), "--temp-path", place, cwd=place)
                self.assertNotIn(" fail:", done.stdout + done.stderr)

        self.losing_a_node(stress)


if __name__ == "__main__":
    harness.main()
