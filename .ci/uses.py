"""What each source file uses: its includes, from its text, and its symbols, from its object."""

import os
import re
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Iterable

from floors import BadInput

INCLUDE = re.compile(r'^[ \t]*#[ \t]*include[ \t]*([<"])([^>"]+)', re.MULTILINE)
UNDEFINED_KINDS = ("U", "w", "v")  # In nm's letters. The last two are weak references.


@dataclass
class Source:
    includes: list[str] = field(default_factory=list)  # Paths from the top of the tree.
    system_includes: list[str] = field(default_factory=list)
    has_object: bool = False
    defined: set[str] = field(default_factory=set)
    undefined: set[str] = field(default_factory=set)


def read_source(top: Path, path: str) -> Source:
    source = Source()
    for bracket, name in INCLUDE.findall((top / path).read_text(encoding="utf-8")):
        if name == "config.h":
            continue  # It is generated, and is in the tree only if the build is too.
        candidates = [name]
        if bracket == '"':
            candidates.insert(0, os.path.join(os.path.dirname(path), name))
        found = [candidate for candidate in candidates if (top / candidate).is_file()]
        if found:
            source.includes.append(os.path.normpath(found[0]))
        else:
            source.system_includes.append(name)
    return source


def read_sources(top: Path, roots: Iterable[str]) -> dict[str, Source]:
    paths = [str(path.relative_to(top)) for root in roots for path in (top / root).rglob("*.[ch]")]
    return {path: read_source(top, path) for path in sorted(paths)}


def read_symbols(path: Path, *options: str) -> tuple[set[str], set[str]]:
    """The global symbols that a file defines, and those that it leaves undefined."""
    done = subprocess.run([os.environ.get("NM", "nm"), "-P", "-g", *options, str(path)],
                          capture_output=True, text=True, check=False)
    if done.returncode != 0:
        raise BadInput(f"cannot read the symbols of {path}: {done.stderr.strip()}")
    defined, undefined = set(), set()
    for line in done.stdout.splitlines():
        name, kind = line.split()[:2]
        if kind in UNDEFINED_KINDS:
            undefined.add(name)
        else:
            defined.add(name)
    return defined, undefined


def real_object(path: Path) -> Path:
    """A .lo is a text in which libtool notes where it put the object."""
    if path.suffix != ".lo":
        return path
    match = re.search(r"^(?:non_)?pic_object='(.+)'$", path.read_text(encoding="utf-8"), re.M)
    if not match:
        raise BadInput(f"{path} names no object")
    return path.parent / match[1]


def add_objects(sources: dict[str, Source], objects: Iterable[str]) -> None:
    """Only the objects that make names are read, so those of removed files do no harm."""
    for name in objects:
        source = sources.get(str(Path(name).with_suffix(".c")))
        if source is None:
            raise BadInput(f"{name} is built, but from no source under the table's folders")
        source.defined, source.undefined = read_symbols(real_object(Path(name)))
        source.has_object = True


def uses_in_tree(sources: dict[str, Source]) -> list[tuple[str, str, str]]:
    """Every use of one of our files by another, as (user, used, how)."""
    definers: dict[str, list[str]] = {}
    for path, source in sources.items():
        for symbol in source.defined:
            definers.setdefault(symbol, []).append(path)

    uses = []
    for path, source in sources.items():
        for header in source.includes:
            uses.append((path, header, f"includes {header}"))
        for symbol in sorted(source.undefined):
            for definer in definers.get(symbol, []):
                uses.append((path, definer, f"uses {symbol} of {definer}"))
    return uses
