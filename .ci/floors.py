"""The table of floors: reading it, and saying what may use what. .ci/floors explains its form."""

import re
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Iterable, Optional


class BadInput(Exception):
    """The check cannot be made at all."""


@dataclass(frozen=True)
class Place:
    """Where a module stands. Floors and positions both count up from the lowest."""

    floor: int
    folder: str
    position: int


def matches(name: str, patterns: Iterable[str]) -> bool:
    return any(fnmatchcase(name, pattern) for pattern in patterns)


@dataclass
class Table:
    # By "folder/module", or by "folder/header.h" for a header that is listed on its own.
    places: dict[str, Place] = field(default_factory=dict)
    # The other statements, as {keyword: {subject: words}}.
    rules: dict[str, dict[str, list[str]]] = field(default_factory=lambda: {
        "only": {}, "never": {}, "if": {}, "unless": {}, "exports": {}})

    def entry_of(self, path: str) -> Optional[str]:
        """The entry that a source file belongs to."""
        for entry in (path, path[:-len(".c")]):
            if entry in self.places:
                return entry
        return None

    def why_not_below(self, user: str, used: str) -> Optional[str]:
        """None if the entry `user` may use the entry `used`."""
        here, there = self.places[user], self.places[used]
        if there.floor < here.floor:
            return None
        if there.floor > here.floor:
            return "is on a higher floor"
        if there.folder != here.folder:
            return "stands beside it"
        if there.position > here.position:
            return "is higher in its folder"
        return None

    def why_forbidden(self, path: str, name: str) -> Optional[str]:
        """None if the file at `path` may use that symbol or system header."""
        for folder, patterns in self.rules["only"].items():
            if matches(name, patterns) and not path.startswith(folder + "/"):
                return f"only {folder} may use"
        for folder, patterns in self.rules["never"].items():
            if matches(name, patterns) and path.startswith(folder + "/"):
                return f"{folder} may not use"
        return None

    def is_left_out(self, path: str, macros: set[str]) -> bool:
        """Whether a build whose config.h defines `macros` does without that .c file."""
        # "unless" comes first, since a stand-in lies among the files that it stands in for.
        for macro, patterns in self.rules["unless"].items():
            if matches(path, patterns):
                return macro in macros
        for macro, patterns in self.rules["if"].items():
            if matches(path, patterns):
                return macro not in macros
        return False


def read_table(path: Path) -> Table:
    text = re.sub(r"#.*", "", path.read_text(encoding="utf-8"))
    text = re.sub(r"\n[ \t]+", " ", text)  # An indented line continues the one before.
    table = Table()
    floor = 0

    for statement in filter(str.strip, text.splitlines()):
        match = re.fullmatch(r"(\w+) (\S+):(.*)", statement)
        if not match or match[1] not in ("floor", "beside", *table.rules):
            raise BadInput(f"{path}: cannot understand: {statement}")
        keyword, subject, words = match[1], match[2], match[3].split()
        if keyword in table.rules:
            table.rules[keyword].setdefault(subject, []).extend(words)
            continue
        if keyword == "floor":
            floor += 1
        for word in words:
            entry = f"{subject}/{word}"
            if entry in table.places:
                raise BadInput(f"{path}: {entry} is listed twice")
            if word.endswith(".c"):
                raise BadInput(f"{path}: list {entry} without its .c")
            table.places[entry] = Place(floor, subject, position=len(table.places))
    if not table.places:
        raise BadInput(f"{path} lists no module")
    return table
