"""An expression's text as a Python syntax tree."""

import ast
import warnings

from tiltmc._base.errors import JobError, brief

MAX_LENGTH = 100_000

_JUMPING_SYNTAX = (ast.Compare, ast.IfExp, ast.BoolOp, ast.Not, ast.FloorDiv, ast.Mod)
_JUMPING_FUNCTIONS = {"floor", "ceil", "sign", "atan2"}


def syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise JobError(f"an expression may have at most {MAX_LENGTH:,} characters")
    try:
        with warnings.catch_warnings(action="ignore"):
            lines = (line.partition("#")[0] for line in text.splitlines())
            return ast.parse(" ".join(lines).strip(), mode="eval").body
    except SyntaxError as error:
        raise JobError(f"cannot read {brief(text)}: {error.msg} (at character {error.offset or 1})") from None
    except (RecursionError, MemoryError, ValueError):
        raise JobError(f"cannot read {brief(text)}: it is nested too deeply, or is not text") from None


def may_jump(tree: ast.expr) -> bool:
    return any(
        isinstance(node, _JUMPING_SYNTAX) or (isinstance(node, ast.Name) and node.id in _JUMPING_FUNCTIONS)
        for node in ast.walk(tree)
    )
