"""Find the syntax tree of a function that is running."""

import ast
import dis
import functools
import linecache
import types
from collections.abc import Iterator
from typing import Any

Definition = ast.FunctionDef | ast.Lambda


def definition_of(function: types.FunctionType) -> Definition | None:
    """`None` if it has no source, or if the file has been edited since it was imported."""
    code = function.__code__
    linecache.checkcache(code.co_filename)
    lines = linecache.getlines(code.co_filename, function.__globals__.get("__sandbox__"))
    found = _definitions("".join(lines)).get((code.co_name, code.co_firstlineno), [])
    is_rewritten = any(name.startswith("@py") for name in code.co_varnames)  # by pytest
    matches = (tree for tree, own in found if is_rewritten or _gist(own) == _gist(code))
    return next(matches, None)


@functools.lru_cache(maxsize=32)
def _definitions(text: str) -> dict[tuple[str, int], list[tuple[Definition, types.CodeType]]]:
    """By name and first line. Only lambdas can share those."""
    try:
        tree = ast.parse(text)
        compiled = compile(tree, "<source>", "exec", ast.PyCF_ALLOW_TOP_LEVEL_AWAIT, True)
    except (SyntaxError, ValueError, Warning):
        return {}
    trees: dict[tuple[str, int], list[Definition]] = {}
    for node in ast.walk(tree):
        if isinstance(node, Definition):
            first = min(each.lineno for each in [node, *getattr(node, "decorator_list", [])])
            trees.setdefault((getattr(node, "name", "<lambda>"), first), []).append(node)
    codes: dict[tuple[str, int], list[types.CodeType]] = {}
    for code in _codes_in(compiled):
        codes.setdefault((code.co_name, code.co_firstlineno), []).append(code)
    return {
        key: list(zip(sorted(found, key=lambda node: node.col_offset), codes[key], strict=True))
        for key, found in trees.items()
        if len(found) == len(codes.get(key, ()))
    }


def _codes_in(code: types.CodeType) -> Iterator[types.CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield constant
            yield from _codes_in(constant)


@functools.lru_cache(maxsize=1024)
def _gist(code: types.CodeType) -> list[Any]:
    """What an edit would change, without what depends on how the file was compiled."""
    return [
        (
            instruction.opname.replace("METHOD", "ATTR"),
            instruction.argval if isinstance(instruction.argval, str) else None,
            instruction.argrepr
            if "CONST" in instruction.opname or "_OP" in instruction.opname
            else "",
        )
        for each in (code, *_codes_in(code))
        for instruction in dis.get_instructions(each)
        if instruction.opname not in ("PUSH_NULL", "EXTENDED_ARG", "NOP")
        if not isinstance(instruction.argval, types.CodeType | frozenset)
    ]
