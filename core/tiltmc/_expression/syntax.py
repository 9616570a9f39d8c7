"""An expression's text as a Python syntax tree."""

import ast
import keyword
import re
import textwrap
import warnings
from contextlib import suppress

from tiltmc._base.errors import JobError, brief

MAX_LENGTH = 100_000
OPERATOR_WORDS = frozenset({"and", "or", "not", "if", "else"})

_FREE_WORDS = frozenset(keyword.kwlist) - OPERATOR_WORDS - {"True", "False"}
_FULL_WIDTH = 0xFEE0  # from an ASCII letter to its full-width form
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][-+]?\d+)?\w*|\w+|[<>=!]=|\*\*|//|\S""")
_TERMS_IN_PIECE = 200  # the longest text then nests 450 deep, well within Python's limit
_REST = "__rest__"
_JUMPING_SYNTAX = (ast.Compare, ast.If, ast.IfExp, ast.BoolOp, ast.Not, ast.FloorDiv, ast.Mod)
_JUMPING_FUNCTIONS = {"floor", "ceil", "sign", "atan2"}


def _freed(text: str, words: frozenset[str] = _FREE_WORDS) -> str:
    """Start each word that only Python reserves with its full-width letter, which Python reads back as a name."""
    return _TOKEN.sub(
        lambda token: chr(ord(token[0][0]) + _FULL_WIDTH) + token[0][1:] if token[0] in words else token[0], text
    )


def _in_pieces(text: str) -> ast.expr:
    """Parse sums too long for Python: cut `a + b - c` into `a + b << _REST - c`, and join the pieces in the tree."""
    counts, parts, after_operand = [0], [], False
    for token in _TOKEN.findall(text):
        if token in "+-" and after_operand:
            counts[-1] += 1
            parts += [f"<< {_REST}"] * (counts[-1] % _TERMS_IN_PIECE == 0)
        counts = [*counts, 0] if token in "([" else counts[:-1] or [0] if token in ")]" else counts
        after_operand = token[-1] in ")]._'\"" or (token[-1].isalnum() and token not in OPERATOR_WORDS)
        parts.append(token)
    tree = ast.parse(" ".join(parts), mode="eval").body
    for node in [node for node in ast.walk(tree) if isinstance(node, ast.BinOp) and isinstance(node.op, ast.LShift)]:
        first = piece = node.right
        while isinstance(first, ast.BinOp) and isinstance(first.left, ast.BinOp):
            first = first.left
        match first, piece:
            case ast.BinOp(left=ast.Name(id=name)) as start, ast.BinOp() as whole if name == _REST:
                start.left = node.left
                node.left, node.op, node.right = whole.left, whole.op, whole.right
    return tree


def _parsed(text: str) -> ast.expr:
    try:
        return ast.parse(text, mode="eval").body
    except RecursionError:
        return _in_pieces(text)


def syntax_tree(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise JobError(f"an expression may have at most {MAX_LENGTH:,} characters")
    line = " ".join(line.partition("#")[0] for line in text.splitlines()).strip()
    try:
        with warnings.catch_warnings(action="ignore"):
            with suppress(SyntaxError):
                return _parsed(_freed(line))
            return _parsed(line)  # Python's own use of such a word, which the parser can then name
    except SyntaxError as error:
        raise JobError(f"cannot read {brief(text)}: {error.msg} (at character {error.offset or 1})") from None
    except (RecursionError, MemoryError, ValueError):
        raise JobError(
            f"cannot read {brief(text)}: it is nested too deeply, has a product of thousands of factors "
            "(write it with `prod`), or is not text"
        ) from None


def statements_of(text: str) -> list[ast.stmt]:
    if len(text) > MAX_LENGTH:
        raise JobError(f"statements may have at most {MAX_LENGTH:,} characters")
    text = textwrap.dedent(text)
    try:
        with warnings.catch_warnings(action="ignore"):
            with suppress(SyntaxError):
                return ast.parse(_freed(text, _FREE_WORDS - {"elif", "pass"})).body
            return ast.parse(text).body
    except SyntaxError as error:
        raise JobError(f"line {error.lineno or 1}, column {error.offset or 1}: {error.msg}") from None
    except (RecursionError, MemoryError, ValueError):
        raise JobError(f"cannot read {brief(text)}: it is nested too deeply, or is not text") from None


def may_jump(tree: ast.AST) -> bool:
    return any(
        isinstance(node, _JUMPING_SYNTAX) or (isinstance(node, ast.Name) and node.id in _JUMPING_FUNCTIONS)
        for node in ast.walk(tree)
    )
