"""Check that calls and includes go down the floors that .ci/floors lists.

`make check-layers` runs this in the build directory, and names the objects that it has built.
The exit code is 1 if a rule is broken, and 2 if the check could not be made.
"""

import argparse
import os
import re
import sys
from pathlib import Path
from typing import Iterator

from floors import BadInput, Table, read_table
from order import suggest
from uses import Source, add_objects, read_sources, read_symbols, uses_in_tree

Sources = dict[str, Source]


def check_entries(table: Table, sources: Sources) -> Iterator[str]:
    used_entries = {table.entry_of(path) for path in sources}
    for path in sources:
        if table.entry_of(path) is None:
            yield f"{path} is not in the table"
    for entry in table.places:
        if entry not in used_entries:
            yield f"{entry} is in the table, but has no file"


def check_objects(table: Table, sources: Sources) -> Iterator[str]:
    """Without its object a module would seem to call nothing, and so would pass."""
    config = Path("config.h").read_text(encoding="utf-8")
    macros = set(re.findall(r"^#define (\w+)", config, re.MULTILINE))
    for path, source in sources.items():
        if not path.endswith(".c") or source.has_object:
            continue
        if table.is_left_out(path, macros):
            print(f"note: this configuration leaves out {path}, so only its includes are checked")
        else:
            yield f"{path} has no object in this build"


def check_order(table: Table, sources: Sources) -> Iterator[str]:
    for user, used, how in uses_in_tree(sources):
        if used not in sources:
            yield f"{user} {how}, which is on no floor"
            continue
        user_entry, used_entry = table.entry_of(user), table.entry_of(used)
        if user_entry is None or used_entry is None:
            continue  # check_entries reports that.
        why = table.why_not_below(user_entry, used_entry)
        if why:
            yield f"{user} {how}, which {why}"


def private_headers(sources: Sources) -> set[str]:
    """Each private.h, and each header that shows one to whoever includes it."""
    private: set[str] = set()
    new = {path for path in sources if os.path.basename(path) == "private.h"}
    while new:
        private |= new
        new = {path for path, source in sources.items()
               if path.endswith(".h") and private.intersection(source.includes)} - private
    return private


def check_privacy(sources: Sources) -> Iterator[str]:
    private = private_headers(sources)
    for path, source in sources.items():
        for header in source.includes:
            if header in private and os.path.dirname(header) != os.path.dirname(path):
                yield f"{path} includes {header}, which is private to its folder"


def check_names(table: Table, sources: Sources) -> Iterator[str]:
    for path, source in sources.items():
        for name in sorted(source.undefined) + source.system_includes:
            why = table.why_forbidden(path, name)
            if why:
                yield f"{path} uses {name}, which {why}"


def check_exports(table: Table) -> Iterator[str]:
    for library, listed in table.rules["exports"].items():
        exported, _ = read_symbols(Path(library), "-D")
        for name in sorted(exported.difference(listed)):
            yield f"{library} exports {name}, which is not in the table"
        for name in sorted(set(listed) - exported):
            yield f"{library} does not export {name}"


def check_all(table: Table, sources: Sources) -> bool:
    problems = [
        *check_entries(table, sources),
        *check_objects(table, sources),
        *check_order(table, sources),
        *check_privacy(sources),
        *check_names(table, sources),
        *check_exports(table),
    ]
    for problem in problems:
        print(problem)
    print(f"layers: {len(sources)} files checked against .ci/floors, {len(problems)} problems")
    return not problems


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--source", type=Path, required=True, help="the top of the source tree")
    parser.add_argument("--suggest", metavar="FOLDER",
                        help="check nothing, but print an order for FOLDER, or its circles")
    parser.add_argument("objects", nargs="+", metavar="OBJECT", help="a .o or .lo of the product")
    args = parser.parse_args()

    try:
        table = read_table(args.source / ".ci/floors")
        sources = read_sources(args.source, {entry.split("/")[0] for entry in table.places})
        add_objects(sources, args.objects)
        if args.suggest is None:
            passed = check_all(table, sources)
        else:
            passed = suggest(sources, os.path.normpath(args.suggest))
    except (BadInput, OSError) as error:
        print(f"layers: {error}", file=sys.stderr)
        return 2
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
