"""Write MathML, as libSBML has read it, in the language of expressions."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

from tiltmc import JobError
from tiltmc_processes.sbml.document import library

TIME = "the time"
_LONGEST = 100_000  # characters, as for any expression; functions that call each other could otherwise explode
_DEEPEST = 150

_CHAINS = {"PLUS": (" + ", "0"), "TIMES": (" * ", "1"), "LOGICAL_AND": (" and ", "1"), "LOGICAL_OR": (" or ", "0")}
_RELATIONS = {"EQ": "==", "NEQ": "!=", "GT": ">", "GEQ": ">=", "LT": "<", "LEQ": "<="}
_SAME = "abs exp floor sin cos tan sinh cosh tanh arcsin arccos arctan arcsinh arccosh arctanh"
_RECIPROCALS = {"SEC": "cos", "CSC": "sin", "COT": "tan", "SECH": "cosh", "CSCH": "sinh", "COTH": "tanh"}
_FORMS = {
    **{(f"FUNCTION_{name.upper()}", 1): name + "({0})" for name in _SAME.split()},
    **{(f"FUNCTION_{name}", 1): f"1 / {other}({{0}})" for name, other in _RECIPROCALS.items()},
    **{(f"FUNCTION_ARC{name}", 1): f"arc{other}(1 / {{0}})" for name, other in _RECIPROCALS.items()},
    ("MINUS", 1): "-{0}",
    ("MINUS", 2): "{0} - {1}",
    ("DIVIDE", 2): "{0} / {1}",
    ("POWER", 2): "{0} ** {1}",
    ("FUNCTION_POWER", 2): "{0} ** {1}",
    ("FUNCTION_ROOT", 1): "sqrt({0})",
    ("FUNCTION_ROOT", 2): "{1} ** (1 / {0})",
    ("FUNCTION_LN", 1): "log({0})",
    ("FUNCTION_LOG", 1): "log10({0})",
    ("FUNCTION_LOG", 2): "log10({1}) / log10({0})",
    ("FUNCTION_CEILING", 1): "ceil({0})",
    ("FUNCTION_FACTORIAL", 1): "gamma({0} + 1)",
    ("FUNCTION_QUOTIENT", 2): "floor({0} / {1}) if {0} / {1} >= 0 else ceil({0} / {1})",
    ("FUNCTION_REM", 2): "abs({0}) % abs({1}) * (1 if {0} >= 0 else -1)",
    ("LOGICAL_NOT", 1): "not {0}",
    ("LOGICAL_IMPLIES", 2): "not {0} or {1}",
    ("CONSTANT_TRUE", 0): "1",
    ("CONSTANT_FALSE", 0): "0",
    ("CONSTANT_E", 0): repr(math.e),
    ("CONSTANT_PI", 0): repr(math.pi),
    ("NAME_AVOGADRO", 0): "6.02214179e23",
}


class Writer:
    """Functions are written out where they are called. Every text is a name, a number or in brackets."""

    def __init__(self, functions: Mapping[str, Any]) -> None:
        libsbml = library()
        self._functions, self._depth = functions, 0
        self._kinds = {code: name[4:] for name, code in vars(libsbml).items() if name.startswith("AST_")}
        self._calls: dict[tuple[str, ...], str] = {}

    def __call__(self, node: Any, resolve: Callable[[str], str]) -> str:
        """`resolve` gives the text for an id, or for `TIME`."""
        if node is None:
            raise JobError("has no formula")
        self._depth += 1
        try:
            if self._depth > _DEEPEST:
                raise JobError("is nested too deeply, or rests on itself")
            if len(text := self._text(node, resolve)) > _LONGEST:
                raise JobError(f"has more than {_LONGEST:,} characters once its functions are written out")
        finally:
            self._depth -= 1
        return text

    def _call(self, name: str, arguments: list[str]) -> str:
        if (function := self._functions.get(name)) is None or function.getNumArguments() != len(arguments):
            raise JobError(f"calls '{name}', which is not defined for {len(arguments)} arguments")
        own = {function.getArgument(at).getName(): text for at, text in enumerate(arguments)}

        def resolve(word: str) -> str:
            if word not in own:
                raise JobError(f"calls '{name}', which uses {word} without taking it as an argument")
            return own[word]

        if (name, *arguments) not in self._calls:
            self._calls[name, *arguments] = self(function.getBody(), resolve)
        return self._calls[name, *arguments]

    def _operands(self, node: Any, kind: str) -> list[Any]:
        """libSBML nests a long sum or product in pairs."""
        rest = list[Any]()
        while True:
            children = [node.getChild(at) for at in range(node.getNumChildren())]
            if not (kind in _CHAINS and children and children[0].getType() == node.getType()):
                return children + rest
            node, rest = children[0], children[1:] + rest

    def _text(self, node: Any, resolve: Callable[[str], str]) -> str:
        kind = self._kinds.get(node.getType(), "")
        if node.isNumber():
            if math.isnan(number := float(node.getValue())):
                raise JobError("uses `notanumber`")
            return f"({number!r})"
        if kind in ("NAME", "NAME_TIME"):
            return resolve(node.getName() if kind == "NAME" else TIME)
        parts = [self(child, resolve) for child in self._operands(node, kind)]
        if kind == "FUNCTION":
            return self._call(node.getName(), parts)
        if kind in _CHAINS:
            return f"({_CHAINS[kind][0].join(parts) or _CHAINS[kind][1]})"
        if kind.startswith("RELATIONAL_") and len(parts) > 1:
            return f"({' and '.join(f'{a} {_RELATIONS[kind[11:]]} {b}' for a, b in pairwise(parts))})"
        if kind == "LOGICAL_XOR":
            return f"(({' + '.join(f'({part} != 0)' for part in parts) or 0}) % 2 == 1)"
        if kind in ("FUNCTION_MIN", "FUNCTION_MAX") and parts:
            return f"{kind[9:].lower()}({', '.join(parts)})"
        if kind == "FUNCTION_PIECEWISE" and parts:
            pieces = [f"{value} if {test} else " for value, test in zip(parts[::2], parts[1::2], strict=False)]
            # With no `otherwise`, the value is undefined where no piece holds: this is then 0 / 0.
            otherwise = parts[-1] if len(parts) % 2 else f"0 / ({' or '.join(parts[1::2])})"
            return f"({''.join(pieces)}{otherwise})"
        if (form := _FORMS.get((kind, len(parts)))) is None:
            name = {"FUNCTION_DELAY": "delay", "FUNCTION_RATE_OF": "rateOf"}.get(kind, node.getName() or kind.lower())
            raise JobError(f"uses `{name}` of {len(parts)} arguments, which cannot be simulated exactly")
        return f"({form.format(*parts)})"
