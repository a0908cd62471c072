"""Suggest an order for one folder's modules, from what they use, or name their circles."""

import os

from floors import BadInput
from uses import Source, uses_in_tree

Graph = dict[str, set[str]]  # What each file or module uses.


def reachable(graph: Graph, start: str) -> set[str]:
    """It holds `start` only if that lies on a circle."""
    found: set[str] = set()
    waiting = [start]
    while waiting:
        new = graph[waiting.pop()] - found
        found |= new
        waiting.extend(new)
    return found


def circles(graph: Graph) -> list[list[str]]:
    reach = {name: reachable(graph, name) for name in graph}
    groups = {tuple(sorted(other for other in reach[name] if name in reach[other]))
              for name in graph}
    return [list(group) for group in sorted(groups) if group]


def join_header(graph: Graph, header: str, source: str) -> Graph:
    """The graph in which the header is part of its .c file."""
    joined = {name: set(used) for name, used in graph.items()}
    joined[source] |= joined.pop(header)
    for used in joined.values():
        if header in used:
            used.remove(header)
            used.add(source)
    joined[source].discard(source)
    return joined


def suggest(sources: dict[str, Source], folder: str) -> bool:
    """Prints the order, or the circles. Returns whether there is an order."""
    graph: Graph = {path: set() for path in sources if os.path.dirname(path) == folder}
    if not graph:
        raise BadInput(f"there are no sources in {folder!r}")
    for path in graph:
        if path.endswith(".c") and not sources[path].has_object:
            print(f"# {path} is not built, so its calls are not known")
    uses = [use for use in uses_in_tree(sources) if use[0] in graph and use[1] in graph]
    for user, used, _ in uses:
        graph[user].add(used)

    found = circles(graph)
    for circle in found:
        print("circle:", *(os.path.basename(path) for path in circle))
        for user, used, how in uses:
            if user in circle and used in circle:
                print(f"    {user} {how}")
    if found:
        return False

    # A header stays apart from its .c only where something must stand between the two.
    for header in sorted(path for path in graph if path.endswith(".h")):
        source = header.removesuffix(".h") + ".c"
        if source in graph:
            joined = join_header(graph, header, source)
            if source not in reachable(joined, source):
                graph = joined

    # A module reaches more than any module that it uses.
    order = sorted(graph, key=lambda path: (len(reachable(graph, path)), path))
    print(f"floor {folder}:", *(os.path.basename(path).removesuffix(".c") for path in order))
    return True
