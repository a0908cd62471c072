"""Show that the simulation can fail: break the product in one way at a time, and see it caught.

Run by `make check-sim-mutations`, in the build directory. A mutation is a sync that the simulated
disks ignore, or a copy of one source file with one passage replaced. After `--` comes the
command that builds the simulation with such a copy, `{}`.
"""

import argparse
import re
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCE = Path(__file__).resolve().parents[2]

SYNCS = [
    "shard", "shard-directory", "new-subdirectory", "journal-append", "journal-directory",
    "journal-copy", "root", "label", "node-directory", "mount-point",
]

# The name, the file, the passage, and what takes its place.
EDITS = [
    ("delete-shard-before-commit", "fs/store/segments.c",
     "err = store_commit(store); /* Invariant 2. */", ""),
    ("no-wait-for-seals", "fs/store/commit.c",
     "result = unsealed_wait(store, cut->segments[i].unsealed);", "result = 0;"),
    ("record-without-seals", "fs/store/commit.c",
     "record_add_seal(body, &unsealed->sealed);", "(void)0;"),
    ("record-without-tails", "fs/store/commit.c", "else if (to > from)", "else if (0)"),
    ("checkpoint-without-sealing", "fs/store/commit.c",
     "seal[i] = cut->for_checkpoint || tails", "seal[i] = tails"),
    ("ignore-failed-journal", "fs/store/commit.c",
     "err = journal_append(store, cut->seq,", "(void)journal_append(store, cut->seq,"),
    ("empty-record-saved-ahead", "fs/store/commit.c", "(undo && !undo->changes_len)", "0"),
    ("trust-journal-after-kill", "fs/store/open.c", "journal_rewrite_last(store);", "(void)0;"),
    ("trust-listed-shards", "fs/node/dir_tree.c", "syncs ? &dir->names_synced : NULL", "NULL"),
    ("count-repeated-record", "fs/store/journal.c",
     "drop_repeat(store, &listed[last_in], last.offset);", "(void)0;"),
    ("two-members-in-one-place", "fs/store/history.c", "if (displaced >= 0)", "if (0)"),
    ("journal-on-too-few-nodes", "fs/store/shape.c",
     "return shape_of_volume(store).r + 1;", "return shape_of_volume(store).r;"),
    ("trim-journal-too-far", "fs/store/journal.c", ".last_seq >= seq)", ".last_seq > seq + 1)"),
    ("sweep-before-root-is-confirmed", "fs/store/checkpoint.c",
     "bool confirmed = store->root_confirmed;", "bool confirmed = true;"),
    ("root-on-one-node", "fs/store/publish.c",
     "return done && (", "return done || (done && "),
    ("no-undo-of-volume-file", "fs/store/replay.c",
     "position->seq--;", "len = 0;"),
    ("replay-void-records", "fs/store/journal_copies.c",
     "root_covers(&store->root, record->epoch, record->seq)", "true"),
    ("ignore-failed-shard", "fs/store/segments.c", "if (result && err != -ENOSPC)", "if (0)"),
    ("no-checksum-on-read", "fs/store/read.c", "if (!rebuilt && !shard_verify(",
     "if (0 && !shard_verify("),
    ("no-checksum-on-pages", "meta/pages.c", "if (!is_sound(page, offset))", "if (0)"),
    ("no-checksum-on-records", "fs/store/frame.c",
     "bytes_load(data + CRC_AT, 4) != frame_crc(data, body_len)", "0"),
    ("ignore-failed-fsync", "fs/node/dir_object.c",
     "err = sys_sync(file->fd);", "(void)sys_sync(file->fd);"),
    ("compact-to-wrong-offset", "fs/heal/compact.c",
     "run->copy_start + (extent->segment_start - run->start)", "run->copy_start"),
    ("write-to-empty-mount-point", "fs/store/attach.c",
     "(found->has_root || on_its_disk(entry, found))", "(on_its_disk(entry, found) || true)"),
]


def mutate(path: str, old: str, new: str) -> str:
    text = (SOURCE / path).read_text()
    if text.count(old) != 1:
        sys.exit(f"{path} holds {old!r} {text.count(old)} times, not once: update the mutation")
    return text.replace(old, new)


def caught(name: str, command: list[str], faults: int) -> bool:
    run = subprocess.run([*command, "--faults", str(faults)], capture_output=True, text=True)
    verdicts = [line for line in run.stderr.splitlines() if line.startswith("seed ")]
    if run.returncode and not verdicts:
        sys.exit(f"{name}: the simulation did not run:\n{run.stderr}")
    print(f"{name:32}{verdicts[0] if verdicts else 'NOT CAUGHT'}", flush=True)
    return bool(verdicts)


def build(command: list[str], text: str, directory: Path) -> str:
    source, program = directory / "mutated.c", str(directory / "mutant")
    source.write_text(text)
    words = [str(source) if word == "{}" else re.sub(r"(lib\w+)\.la$", r".libs/\1.a", word)
             for word in command]
    subprocess.run([*words, "-O0", "-g0", "-o", program], check=True)
    return program


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the mutations to try (all)")
    parser.add_argument("--faults", type=int, default=20000, help="give up on one after this many")
    split = sys.argv.index("--") if "--" in sys.argv else len(sys.argv)
    args = parser.parse_args(sys.argv[1:split])
    texts = {name: mutate(path, old, new) for name, path, old, new in EDITS}
    syncs = {f"no-sync-{kind}": kind for kind in SYNCS}
    names = args.names or [*syncs, *texts]
    if unknown := set(names) - {*syncs, *texts}:
        parser.error(f"no such mutation: {', '.join(sorted(unknown))}")

    count = 0
    for name in names:
        if name in syncs:
            count += caught(name, ["tests/sim/sim", "--drop-sync", syncs[name]], args.faults)
            continue
        with tempfile.TemporaryDirectory() as directory:
            program = build(sys.argv[split + 1:], texts[name], Path(directory))
            count += caught(name, [program], args.faults)
    print(f"{count} of {len(names)} mutations were caught")
    return count != len(names)


if __name__ == "__main__":
    sys.exit(main())
