"""What a Python file imports, and the values that it gives its globals, as far as that shows without running it."""

import ast
import math
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from types import SimpleNamespace
from typing import Any

import numpy as np

#: All that a value may be worked out with. None of it has a side effect, or depends on anything but its arguments.
_BUILTINS = {each.__name__: each for each in (abs, dict, float, int, len, list, max, min, round, sum, tuple)}
_NUMPY = "array deg2rad diag e exp eye float64 inf linspace log ones pi radians sqrt zeros"
_LIBRARIES = {"math": math, "numpy": SimpleNamespace(**{name: getattr(np, name) for name in _NUMPY.split()})}
_CHANGING_METHODS = {"append", "clear", "extend", "fill", "insert", "pop", "remove", "setdefault", "sort", "update"}
#: What `changed_by` yields for code that may change any name.
ANY_NAME = "*"


def imports_of(tree: ast.Module) -> Iterator[tuple[int, str]]:
    """Yield each name that may be a module, with the number of dots before it."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from ((0, alias.name) for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ((node.level, f"{node.module or ''}.{alias.name}".lstrip(".")) for alias in node.names)


def changed_by(tree: ast.Module) -> Iterator[str]:
    """Yield the globals and attributes, of any module or class, that the code may change as it runs."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Global):
            yield from node.names
        elif isinstance(node, ast.Attribute):
            if node.attr in _CHANGING_METHODS:
                yield _last_name(node.value)
            elif not isinstance(node.ctx, ast.Load) and _last_name(node.value) != "self":
                yield node.attr
        elif isinstance(node, ast.Subscript) and not isinstance(node.ctx, ast.Load):
            yield _last_name(node.value)
        elif isinstance(node, ast.Name) and node.id in ("exec", "globals", "locals", "setattr", "vars"):
            yield ANY_NAME


def _last_name(node: ast.expr) -> str:
    while isinstance(node, ast.Subscript):
        node = node.value
    return node.attr if isinstance(node, ast.Attribute) else getattr(node, "id", "")


def values_in(scope: ast.Module | ast.ClassDef, outer: dict[str, Any] | None = None) -> dict[str, Any]:
    """Return the value of each name that is assigned just once. A class's attributes are called ``CLASS.NAME``."""
    names, values = dict(outer or {"__builtins__": _BUILTINS}), dict[str, Any]()
    bindings = Counter(name for statement in scope.body for name in _bound_by(statement))
    for statement in scope.body:
        found: dict[str, Any] = {}
        if isinstance(statement, ast.ImportFrom) and statement.names[0].name == "*":
            names, values = {"__builtins__": _BUILTINS}, {}
        if isinstance(statement, ast.ClassDef) and bindings[statement.name] == 1:
            values |= {f"{statement.name}.{name}": value for name, value in values_in(statement, names).items()}
        elif isinstance(statement, ast.Import):
            found = {
                each.asname or each.name: _LIBRARIES[each.name] for each in statement.names if each.name in _LIBRARIES
            }
        elif isinstance(statement, ast.ImportFrom) and statement.module in _LIBRARIES:
            library = vars(_LIBRARIES[statement.module])
            found = {each.asname or each.name: library[each.name] for each in statement.names if each.name in library}
        elif assigned := _assigned(statement, names):
            found = {name: value for name, value in assigned.items() if bindings[name] == 1}
            values |= found
        names |= {name: value for name, value in found.items() if bindings[name] == 1}
    return values


def _bound_by(node: ast.AST) -> Iterator[str]:
    if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.ClassDef):
        yield node.name
    elif isinstance(node, ast.alias):
        yield node.asname or node.name
    elif isinstance(node, ast.Name) and not isinstance(node.ctx, ast.Load):
        yield node.id
    else:
        for child in ast.iter_child_nodes(node):
            yield from _bound_by(child)


def _assigned(statement: ast.stmt, names: dict[str, Any]) -> dict[str, Any]:
    """Nothing, if it is no assignment, or needs more than ``names``."""
    if isinstance(statement, ast.AnnAssign) and statement.value:
        statement = ast.copy_location(ast.Assign([statement.target], statement.value), statement)
    assigned: dict[str, Any] = {}
    if isinstance(statement, ast.Assign) and not any(
        isinstance(node, ast.Attribute | ast.Subscript) for target in statement.targets for node in ast.walk(target)
    ):
        with suppress(Exception):
            exec(compile(ast.Module([statement], []), "<value>", "exec"), dict(names), assigned)
    return assigned
