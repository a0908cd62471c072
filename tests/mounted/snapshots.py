"""What the tests of snapshots and clones share."""

import os
import random
import stat

import faults
import harness


def picture(path, name="."):
    """{relative path: all that a snapshot has to keep of it}, for a whole tree."""
    st = path.lstat()
    attributes = {key: os.getxattr(path, key, follow_symlinks=False)
                  for key in os.listxattr(path, follow_symlinks=False)}
    facts = [st.st_mode, st.st_uid, st.st_gid, st.st_nlink, st.st_size, st.st_mtime_ns, attributes]
    found = {name: facts}
    if stat.S_ISREG(st.st_mode):
        facts.append(harness.checksum(path))
    elif stat.S_ISLNK(st.st_mode):
        facts.append(os.readlink(path))
    elif stat.S_ISDIR(st.st_mode):
        for child in os.listdir(path):
            found.update(picture(path / child, f"{name}/{child}"))
    return found


def plant(top, files=6, size=200_000):
    """A tree with one of everything."""
    (top / "dir" / "deep").mkdir(parents=True)
    harness.fill(top, files, size)
    (top / "dir" / "deep" / "note").write_text("first")
    os.link(top / "dir" / "deep" / "note", top / "linked")
    os.setxattr(top / "linked", "user.colour", b"red")
    (top / "symlink").symlink_to("dir/deep")
    os.mkfifo(top / "fifo")
    with open(top / "sparse", "wb") as file:
        file.seek(harness.MIB)
        file.write(b"after a hole")


def churn(top, seed):
    """Overwrite, cut, grow, replace and rename what plant() made. It can be repeated."""
    rng = random.Random(seed)
    files = sorted(top.glob("file*"))
    rng.shuffle(files)
    for path in files:
        for _ in range(4):
            faults.overwrite(path, rng.randrange(path.stat().st_size), rng.randbytes(20_000))
    os.truncate(files[0], files[0].stat().st_size // 2)
    os.truncate(files[1], files[1].stat().st_size + 10_000)
    files[2].unlink()
    harness.write_random(files[2], 100_000, seed)
    files[3].rename(top / f"file-{seed}")
    (top / "linked").write_text(f"version {seed}")
    os.setxattr(top / "linked", "user.colour", b"shade %d" % seed)
    (top / "dir").chmod(0o700 + seed % 8)


def names(volume):
    return [snapshot["name"] for snapshot in volume.json("snapshot list")]


def frozen(volume, name):
    return volume.dir / ".snapshots" / name


def settled_space(volume):
    return volume.wait_for(lambda status: not status["space"]["pending"])["space"]


class Case(faults.Case):
    maxDiff = None

    def take(self, volume, name):
        """Returns the picture that the snapshot must show from now on."""
        volume.run("snapshot create", name)
        return picture(volume.dir)

    def with_history(self, volume):
        """Mount it, and take two snapshots that differ from each other and from the tree. Returns
        {name: picture}, with None for the name of the tree."""
        plant(volume.mount())
        pictures = {}
        for seed, name in enumerate(("old", "new")):
            pictures[name] = self.take(volume, name)
            churn(volume.dir, seed)
        harness.fsync(volume.dir)
        return {**pictures, None: picture(volume.dir)}

    def assert_shows(self, volume, pictures):
        self.assertEqual(sorted(os.listdir(volume.dir / ".snapshots")),
                         sorted(name for name in pictures if name))
        for name, wanted in pictures.items():
            self.assertEqual(picture(frozen(volume, name) if name else volume.dir), wanted, name)

    def assert_keeps(self, volume, pictures):
        """From cold caches, and with nothing for fsck to find. Leaves it unmounted."""
        if volume.pid:
            volume.unmount()
        self.assertEqual(self.fsck(volume, "--deep"), faults.CLEAN)
        volume.mount("ro")
        self.assert_shows(volume, pictures)
        volume.unmount()
