"""A digest of all the source that can end up in a module's machine code."""

import ast
import sys
from collections.abc import Iterator
from functools import cache
from importlib.util import resolve_name
from pathlib import Path

from xxhash import xxh3_64_hexdigest


def source_digest(module: str) -> str:
    """Covers the module, and all that it imports from its own top package, directly or not.

    Call it below the module's imports: only a module that is loaded can be followed.
    """
    package = module.partition(".")[0]
    digests: dict[str, str] = {}
    waiting = [module]
    while waiting:
        name = waiting.pop()
        path = getattr(sys.modules.get(name), "__file__", None)
        if path and name not in digests and name.partition(".")[0] == package:
            digests[name], imported = _read(path, sys.modules[name].__package__)
            waiting += imported
    return xxh3_64_hexdigest(repr(sorted(digests.items())).encode())


def _read(path: str, package: str | None) -> tuple[str, list[str]]:
    return _parse(Path(path).read_bytes(), package)


@cache
def _parse(source: bytes, package: str | None) -> tuple[str, list[str]]:
    return xxh3_64_hexdigest(source), list(_imports(ast.parse(source), package))


def _imports(node: ast.AST, package: str | None) -> Iterator[str]:
    """The names that may be modules. Imports inside functions do not count: numba allows none."""
    if isinstance(node, ast.Import):
        yield from (alias.name for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        origin = resolve_name("." * node.level + (node.module or ""), package)
        yield origin
        yield from (f"{origin}.{alias.name}" for alias in node.names)
    elif isinstance(node, ast.If) and ast.unparse(node.test) == "TYPE_CHECKING":
        for child in node.orelse:
            yield from _imports(child, package)
    elif not isinstance(node, ast.FunctionDef | ast.ClassDef | ast.expr):
        for part in ast.iter_child_nodes(node):
            yield from _imports(part, package)
