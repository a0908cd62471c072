"""What the tests of encryption share: volumes with a key file, and a search for plain bytes."""

import os
import random

import faults
import harness

CHEAP_KEYS = harness.BUILD / "tests" / "mounted" / "cheap_keys"
PASSPHRASE = b"correct horse"

# Whatever a test hides has this in it.
MARK = b"TopSecret"


class Volume(harness.Volume):
    """Every command gets `key`, unless that is None, and has no terminal to ask on."""

    key = None
    program = CHEAP_KEYS  # For the commands that make a slot. The real one runs the rest.

    def run(self, command, *args, key=..., **options):
        key = self.key if key is ... else key
        program = self.program if command.startswith(("create", "key")) else harness.PIGGYFS
        return harness.run(program, *command.split(), self.path, *args,
                           *(["--key-file", key] if key else []), start_new_session=True, **options)

    def mount(self, *options, **how):
        return super().mount(f"keyfile={self.key}", *options, **how)


def write_secrets(root, prefix="a", lengths=(300, 40_000, 700_000)):
    """Files, names, links and attributes that all hold MARK. Some of the bytes compress."""
    home = root / f"{prefix}-{MARK.decode()}"
    home.mkdir()
    rng = random.Random(prefix)
    for length in lengths:
        path = home / f"{MARK.decode()}-{length}"
        noise = b"".join(MARK + rng.randbytes(200) for _ in range(length // 400))
        path.write_bytes(noise + MARK * (length // 20))
        os.setxattr(path, b"user." + MARK, MARK * 3)
    (home / "link").symlink_to(os.fsdecode(MARK * 2))
    harness.fsync(root)


def files_with_secrets(*paths):
    """Those that hold MARK or the passphrase. One that a daemon has just deleted holds neither."""
    found = []
    for path in paths:
        try:
            data = path.read_bytes()
        except FileNotFoundError:
            continue
        if MARK in data or PASSPHRASE in data or MARK in os.fsencode(path):
            found.append(path)
    return found


def stored_files(volume):
    return [*harness.file_stats(*volume.nodes), *volume.path.parent.glob(volume.path.name + "*")]


def key_file(case, content):
    path = case.directory("key") / "key"
    path.write_bytes(content)
    return path


def volume(case, nodes=6, *options, create=True):
    """As harness.Case.volume, under PASSPHRASE."""
    made = case.volume(nodes, create=False)
    made.__class__ = Volume
    made.key = key_file(case, PASSPHRASE + b"\n")
    if create:
        made.run("create", *made.nodes, "--encrypt", *options)
    return made


class Case(faults.Case):
    key_file = key_file
    encrypted = volume

    def assert_hidden(self, volume):
        self.assertEqual(files_with_secrets(*stored_files(volume)), [])
