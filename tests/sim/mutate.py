"""Show that the tests can fail: break the product in one way at a time, and see it caught.

Run by `make check-sim-mutations`, in the build directory. A mutation is a sync that the simulated
disks ignore, or a copy of one source file with passages replaced. The simulation must catch it,
unless it names other test programs. After each `--` come a program's name and the command that
builds it with such a copy, `{}`.
"""

import argparse
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import NamedTuple

SOURCE = Path(__file__).resolve().parents[2]
SIMULATION = "tests/sim/sim"
FORMAT_TESTS = ["tests/unit/format1_bytes_test", "tests/unit/format1_volumes_test"]
LARGE_TESTS = ["tests/unit/large_test"]
UPGRADE_TESTS = ["tests/unit/upgrade_test"]
SNAPSHOT_TESTS = ["tests/unit/snapshot_history_test"]
RACE_TESTS = ["tests/unit/races_test"]
GROUP_TESTS = ["tests/unit/node_group_test"]
SEAL_TESTS = ["tests/unit/seal_test"]


class Mutation(NamedTuple):
    path: str
    replacements: dict[str, str]  # What takes the place of each passage.
    programs: list[str]  # Every one of them must catch it.


SYNCS = [
    "shard", "shard-directory", "new-subdirectory", "journal-append", "journal-directory",
    "journal-copy", "root", "label", "node-directory", "mount-point",
]

# The name, the file, the passage, and what takes its place.
EDITS = [
    ("delete-shard-before-commit", "fs/store/collect.c",
     "err = store_commit(store); /* Invariant 2. */", ""),
    ("no-wait-for-seals", "fs/store/commit.c",
     "result = unsealed_wait(committer->unsealed, cut->segments[i].unsealed);", "result = 0;"),
    ("record-without-seals", "fs/store/commit.c",
     "record_add_seal(body, &unsealed->sealed.segment, &unsealed->sealed.table);", "(void)0;"),
    ("record-without-tails", "fs/store/commit.c", "else if (to > from)", "else if (0)"),
    ("checkpoint-without-sealing", "fs/store/commit.c",
     "seal[i] = cut->for_checkpoint || tails", "seal[i] = tails"),
    ("ignore-failed-journal", "fs/store/commit.c",
     "err = journal_append(", "(void)journal_append("),
    ("empty-record-saved-ahead", "fs/store/save.c", "len == 0 ? seq - 1 : seq", "seq"),
    ("trust-journal-after-kill", "fs/store/open.c",
     "journal_rewrite_last(store->journal);", "(void)0;"),
    ("trust-listed-shards", "fs/node/dir/tree.c", "syncs ? &dir->names_synced : NULL", "NULL"),
    ("count-repeated-record", "fs/journal/load.c",
     "drop_repeat(journal, &listed[last_in], last.offset);", "(void)0;"),
    ("two-members-in-one-place", "fs/members/history.c", "if (displaced >= 0)", "if (0)"),
    ("journal-on-too-few-nodes", "fs/members/table.c",
     "return members_shape(members).r + 1;", "return members_shape(members).r;"),
    ("trim-journal-too-far", "fs/journal/list.c", ".last_seq >= seq)", ".last_seq > seq + 1)"),
    ("sweep-before-root-is-confirmed", "fs/members/table.c",
     "bool confirmed = members->root_confirmed;", "bool confirmed = true;"),
    ("root-on-one-node", "fs/members/publish.c",
     "return done && (", "return done || (done && "),
    ("root-confirmed-by-journal-nodes", "fs/members/publish.c",
     "enough_of(done & sets.data, sets.working & sets.data,", "enough_of(done, sets.working,"),
    ("records-on-bypassed-node", "fs/members/table.c",
     " & ~flagged & ~members->bypassed_by_any;", ";"),
    ("wait-for-bypassed-node", "fs/store/replay.c", "out->unreadable &= ~root_bypassed(root);", ""),
    ("no-undo-of-volume-file", "fs/store/replay.c",
     "position->seq--;", "len = 0;"),
    ("replay-void-records", "fs/members/table.c",
     "root_covers(&members->root, epoch_id, seq)", "true"),
    ("ignore-failed-shard", "fs/segment/encode.c", "if (result && err != -ENOSPC)", "if (0)"),
    ("no-checksum-on-read", "fs/segment/pieces.c", "if (!blocks.decoded &&", "if (0 &&"),
    ("no-checksum-on-pages", "meta/pages.c", "if (!is_sound(page, offset))", "if (0)"),
    ("no-checksum-on-records", "fs/format/frame.c",
     "bytes_load(data + CRC_AT, 4) != frame_crc(data, body_len)", "0"),
    ("ignore-failed-fsync", "fs/node/dir/draft.c",
     'note_result(draft, sys_sync(draft->file->fd), "sync");', "(void)sys_sync(draft->file->fd);"),
    ("sync-only-last-of-group", "fs/node/dir/group.c",
     "drafts_sync_bytes(request, drafts, count);",
     "drafts_sync_bytes(request, drafts + count - 1, 1);"),
    ("rebuild-without-temporary", "fs/node/dir/draft.c",
     "if (kind != PUT_REPLACING)", "if (is_shard(draft->name))"),
    ("staged-taken-for-durable", "fs/node/node.c", "if (node->backend->run[OP_SYNC])", "if (0)"),
    ("ignore-failed-staged-sync", "fs/segment/encode.c",
     "int err = await_shards(segments, &staged->attempt, MEMBER_WRITE, &failed);",
     "int err = 0 * await_shards(segments, &staged->attempt, MEMBER_WRITE, &failed);"),
    ("old-volume-file-under-new-root", "fs/store/replay.c",
     "covered && !has_format_of_root(store)", "0"),
    ("copy-to-wrong-offset", "fs/heal/sources.c",
     "run->copy_start + from - run->start", "run->copy_start"),
    ("move-bytes-that-a-cut-names", "fs/store/commit.c", "reorder_pin(unsealed);", ""),
    ("seal-without-ordering", "fs/store/seal.c", "reorder_copy_into_order(unsealed);", ""),
    ("copy-undoes-writes", "fs/heal/copy.c", "if (unchanged)", "if (1)"),
    ("copy-what-was-not-read", "fs/heal/sources.c",
     "read_bad_shard(&work, task);", "task->state = TASK_DONE;"),
    ("write-to-empty-mount-point", "fs/members/search.c",
     "(found->has_root || on_its_disk(entry, found))", "(on_its_disk(entry, found) || true)"),
]

# What the simulation cannot see: it has one thread, and reads only what the same code wrote.
BEYOND_SIMULATION = {
    "swap-root-fields": Mutation("fs/format/root.c", {
        "write_uint(&out, root->generation, 8);": "write_uint(&out, root->shard_bytes, 8);",
        "write_uint(&out, root->shard_bytes, 8);": "write_uint(&out, root->generation, 8);",
        "out->generation = read_uint": "out->shard_bytes = read_uint",
        "out->shard_bytes = read_uint": "out->generation = read_uint",
    }, FORMAT_TESTS),
    "swap-checkpoint-tables": Mutation("meta/schema.c", {
        '"symlink"': '"xattr"',
        '"xattr"': '"symlink"',
    }, FORMAT_TESTS),
    "swap-inode-columns": Mutation("meta/inode.c", {
        "SQL_INT((i)->uid)": "SQL_INT((i)->gid)",
        "SQL_INT((i)->gid)": "SQL_INT((i)->uid)",
        ".uid = (uint32_t)": ".gid = (uint32_t)",
        ".gid = (uint32_t)": ".uid = (uint32_t)",
    }, FORMAT_TESTS),
    "ledger-ignores-stamps": Mutation("fs/node/dir/ledger.c", {
        "sys_stamp(dir, path) != line->stamp": "0",
    }, LARGE_TESTS),
    "own-change-covers-up-another": Mutation("fs/node/dir/ledger.c", {
        'check_stamp(ledger, line, parent, "");': "",
    }, LARGE_TESTS),
    "digests-are-not-compared": Mutation("fs/heal/inventory.c", {
        "summary->digest[i] != census_digest(heal->census, slot, i)": "0",
    }, LARGE_TESTS),
    "skip-tails-of-unsealed": Mutation("fs/store/replay.c", {
        "*earliest = min_u64(*earliest, row->born);": "(void)earliest;",
    }, LARGE_TESTS),
    "short-journal-copy-counts": Mutation("fs/journal/index.c", {
        "listed[at].shortest_bytes < file.bytes": "0",
    }, LARGE_TESTS),
    "upgrade-file-before-root": Mutation("fs/store/upgrade.c", {
        "err = members_publish_format(store->members, FORMAT_NEWEST);":
            "err = swap_in_new_file(store, meta); meta = NULL;",
        "return swap_in_new_file(store, meta);":
            "return members_publish_format(store->members, FORMAT_NEWEST);",
    }, UPGRADE_TESTS),
    "upgrade-root-before-checkpoint": Mutation("fs/store/upgrade.c", {
        "int err = end_journal(store, &at_rest);":
            "int err = members_publish_format(store->members, FORMAT_NEWEST);"
            "err = err ? err : end_journal(store, &at_rest);",
        "    err = members_publish_format(store->members, FORMAT_NEWEST);": "",
    }, UPGRADE_TESTS),
    "upgrade-ignores-failed-root": Mutation("fs/store/upgrade.c", {
        "err = members_publish_format(": "(void)members_publish_format(",
    }, UPGRADE_TESTS),
    "clone-does-not-pin": Mutation("fs/files/clone.c", {
        "store_pin_segment(files->store, part.segment);": "",
    }, SNAPSHOT_TESTS),
    "merge-across-snapshots": Mutation("meta/extent.c", {
        "extent->born == before->born &&": "",
    }, SNAPSHOT_TESTS),
    "past-extents-are-not-users": Mutation("meta/extent.c", {
        "list.count < capacity && meta->past.now > 0": "0",
    }, SNAPSHOT_TESTS),
    "copy-is-not-shared": Mutation("fs/heal/copy.c", {
        "work->moved_is_shared = shared;": "",
    }, SNAPSHOT_TESTS),
    "purge-what-an-earlier-snapshot-sees": Mutation("meta/purge.c", {
        "SQL_INT(past_view_before(meta, died))": "SQL_INT(0)",
    }, SNAPSHOT_TESTS),
    "reap-under-readers": Mutation("fs/store/catalog.c", {
        "while (catalog->readers[garbage->reader_side])": "while (0)",
    }, RACE_TESTS),
    "shards-in-flight-not-marked": Mutation("fs/store/catalog.c", {
        "mark_writing(catalog, id, true);\n    int err = encode_segment(":
            "int err = encode_segment(",
    }, RACE_TESTS),
    "repair-most-redundant-first": Mutation("fs/heal/pass.c", {
        "&agenda->levels[level], row->id": "&agenda->levels[LEVELS - 1 - level], row->id",
    }, RACE_TESTS),
    "rename-group-before-sync": Mutation("fs/node/dir/group.c", {
        "drafts_sync_bytes(request,": "drafts_sync_names(dir, request,",
        "drafts_sync_names(dir, request,": "drafts_sync_bytes(request,",
    }, GROUP_TESTS),
    "one-directory-for-a-group": Mutation("fs/node/dir/draft.c", {
        "!parent_was_synced(drafts, i)": "i == 0",
    }, GROUP_TESTS),
    "waiting-in-line-is-a-hang": Mutation("fs/node/dir/group.c", {
        "1));\n    request_progress(request);": "1));",
    }, GROUP_TESTS),
    "writes-ignore-the-budget": Mutation("fs/store/backlog.c", {
        "needed <= budget_limit(BUDGET_WRITES)": "true",
    }, SEAL_TESTS),
    "timer-waits-too-long": Mutation("fs/store/commit.c", {
        "clock_ms() + write_ms": "clock_ms()",
    }, SEAL_TESTS),
    "no-bound-on-unsealed-memory": Mutation("fs/store/backlog.c", {
        "unwritten > unwritten_limit(limits)": "0",
    }, RACE_TESTS),
}


def mutate(mutation: Mutation) -> str:
    """All passages are replaced at once, so that two can change places."""
    text = (SOURCE / mutation.path).read_text()
    for old in mutation.replacements:
        if text.count(old) != 1:
            sys.exit(f"{mutation.path} holds {old!r} {text.count(old)} times, not once: "
                     "update the mutation")
    passages = "|".join(map(re.escape, mutation.replacements))
    return re.sub(passages, lambda match: mutation.replacements[match[0]], text)


def report(name: str, verdicts: list[str]) -> bool:
    print(f"{name:32}{verdicts[0] if verdicts else 'NOT CAUGHT'}", flush=True)
    return bool(verdicts)


def caught(name: str, command: list[str], faults: int) -> bool:
    run = subprocess.run([*command, "--faults", str(faults)], capture_output=True, text=True)
    verdicts = [line for line in run.stderr.splitlines() if line.startswith("seed ")]
    if run.returncode and not verdicts:
        sys.exit(f"{name}: the simulation did not run:\n{run.stderr}")
    return report(name, verdicts)


def failed_cases(program: str) -> list[str]:
    run = subprocess.run([program], stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True,
                         errors="replace", env={**os.environ, "srcdir": str(SOURCE)})
    cases = re.findall(r"^\[ +FAILED +\] (test_\w+)$", run.stdout, re.MULTILINE)
    if run.returncode and not cases:
        sys.exit(f"{program} did not run:\n{run.stdout}")
    return cases


def build(command: list[str], text: str, directory: Path) -> str:
    source, program = directory / "mutated.c", str(directory / "mutant")
    source.write_text(text)
    words = [str(source) if word == "{}" else re.sub(r"(lib\w+)\.la$", r".libs/\1.a", word)
             for word in command]
    subprocess.run([*words, "-O0", "-g0", "-o", program], check=True)
    return program


def caught_by(program: str, name: str, command: list[str], text: str, faults: int) -> bool:
    with tempfile.TemporaryDirectory() as directory:
        mutant = build(command, text, Path(directory))
        if program == SIMULATION:
            return caught(name, [mutant], faults)
        return report(name, [f"{Path(program).name}: {case}" for case in failed_cases(mutant)])


def split_at_dashes(words: list[str]) -> list[list[str]]:
    groups: list[list[str]] = [[]]
    for word in words:
        if word == "--":
            groups.append([])
        else:
            groups[-1].append(word)
    return groups


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the mutations to try (all)")
    parser.add_argument("--faults", type=int, default=20000, help="give up on one after this many")
    own, *builds = split_at_dashes(sys.argv[1:])
    args = parser.parse_args(own)
    commands = {program: command for program, *command in builds}
    mutations = {name: Mutation(path, {old: new}, [SIMULATION]) for name, path, old, new in EDITS}
    mutations.update(BEYOND_SIMULATION)
    texts = {name: mutate(mutation) for name, mutation in mutations.items()}
    syncs = {f"no-sync-{kind}": kind for kind in SYNCS}
    names = args.names or [*syncs, *texts]
    if unknown := set(names) - {*syncs, *texts}:
        parser.error(f"no such mutation: {', '.join(sorted(unknown))}")

    # A test that fails anyway would seem to catch everything.
    needed = {program for name in names if name in texts for program in mutations[name].programs}
    for program in sorted(needed - {SIMULATION}):
        if cases := failed_cases(program):
            sys.exit(f"{program} fails without a mutation: {cases[0]}")

    count = 0
    for name in names:
        if name in syncs:
            count += caught(name, [SIMULATION, "--drop-sync", syncs[name]], args.faults)
        else:
            count += all(caught_by(program, name, commands[program], texts[name], args.faults)
                         for program in mutations[name].programs)
    print(f"{count} of {len(names)} mutations were caught")
    return count != len(names)


if __name__ == "__main__":
    sys.exit(main())
