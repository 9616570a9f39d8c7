"""Turn an SBML model into a network of counts."""

import ast
import math
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import partial
from typing import Any

from tiltmc import Formula, JobError, suggest
from tiltmc_processes.chains.events import WHOLE, Happening
from tiltmc_processes.chains.scheme import Flow, Scheme, is_free
from tiltmc_processes.sbml.mathml import TIME, Writer
from tiltmc_processes.sbml.refusals import named
from tiltmc_processes.sbml.triggers import turning_times


@contextmanager
def _in(element: str) -> Iterator[None]:
    """Name the innermost element at fault."""
    try:
        yield
    except JobError as error:
        raise (error if error.key else JobError(error.problem, element)) from None


def _whole(number: float, what: str, least: float = 0) -> int:
    if not (least - WHOLE <= number < 2**53 and abs(number - round(number)) <= WHOLE):
        raise JobError(f"{what} is {number:.12g}, which is not a whole number from 0; no count is rounded")
    return round(number)


def _by_id(elements: Any) -> dict[str, Any]:
    return {one.getId(): one for one in elements}


class Reading:
    """`parameters` and `counts` replace the file's own values, by id. A local parameter's is `reaction.id`."""

    def __init__(self, model: Any, parameters: Mapping[str, float], counts: Mapping[str, int]) -> None:
        self._model, self._write = model, Writer(_by_id(model.getListOfFunctionDefinitions()))
        self._species, self._reactions = _by_id(model.getListOfSpecies()), _by_id(model.getListOfReactions())
        self._rules = {one.getVariable(): one.getMath() for one in model.getListOfRules()}
        self._assigned = {one.getSymbol(): one.getMath() for one in model.getListOfInitialAssignments()}
        self._own = dict(self._numbers())
        self._references = {
            one.getId(): one for reaction in self._reactions.values() for one, _ in self._sides(reaction)
        }
        self._references.pop("", None)
        ids = [
            one.getId()
            for one in (
                *model.getListOfSpecies(),
                *model.getListOfReactions(),
                *model.getListOfParameters(),
                *model.getListOfCompartments(),
            )
        ]
        for name in (name for name, count in Counter(ids).items() if count > 1):
            raise JobError(f"the id '{name}' is given to two elements")
        self._names = self._free_names([*self._species, *self._reactions, *self._own, *self._references])
        self._given = self._by_own_id(parameters, self._own.keys() - self._rules.keys(), "parameters")
        self._counts = self._by_own_id(counts, self._species.keys() - self._rules.keys(), "species")
        self._counted = [name for name in self._species if name not in self._rules]
        self._variables = dict.fromkeys([*(self._names[name] for name in self._counted), "t"], ())
        self._values: dict[str, float] = {}
        self._known: dict[str, Any] = {"inf": math.inf}
        self._texts: dict[str, str] = {}

    def _numbers(self) -> Iterator[tuple[str, float | None]]:
        for one in self._model.getListOfCompartments():
            yield one.getId(), one.getSize() if one.isSetSize() else None
        for one in self._model.getListOfParameters():
            yield one.getId(), one.getValue() if one.isSetValue() else None
        for name, reaction in self._reactions.items():
            for one in map((law := reaction.getKineticLaw()).getParameter, range(law.getNumParameters())):
                yield f"{name}.{one.getId()}", one.getValue() if one.isSetValue() else None

    @staticmethod
    def _sides(reaction: Any) -> list[tuple[Any, int]]:
        return [
            *((one, -1) for one in reaction.getListOfReactants()),
            *((one, 1) for one in reaction.getListOfProducts()),
        ]

    @staticmethod
    def _free_names(ids: list[str]) -> dict[str, str]:
        names, taken = dict[str, str](), set(ids)
        for one in ids:
            name = one.replace(".", "_")
            while not is_free(name) or name in ("inf", "e", "pi") or (name != one and name in taken):
                if not name.isidentifier():
                    raise JobError(f"'{one}' is not a valid id")
                name += "_"
            taken.add(names.setdefault(one, name))
        return names

    def _by_own_id(self, given: Mapping[str, Any], valid: set[str], key: str) -> dict[str, Any]:
        ids = {self._names[one]: one for one in valid} | {one: one for one in valid}
        for name in given.keys() - ids.keys():
            why = "a rule sets it" if name in self._rules else f"unknown id. {suggest(name, valid)}"
            raise JobError(why, f"{key}.{name}")
        return {ids[name]: value for name, value in given.items()}

    @property
    def parameters(self) -> dict[str, float]:
        """Every number that no formula sets."""
        own = {name: value for name, value in self._own.items() if name not in {**self._rules, **self._assigned}}
        return {name: value for name, value in own.items() if value is not None and math.isfinite(value)} | self._given

    def _scope(self, reaction: str, resolve: Any, name: str) -> str:
        return resolve(f"{reaction}.{name}" if f"{reaction}.{name}" in self._own else name)

    def _size(self, species: str) -> str | None:
        """Return the compartment by whose size formulas divide this species' count, if they do."""
        one = self._species[species]
        if (compartment := self._model.getCompartment(one.getCompartment())) is None:
            raise JobError(f"is in '{one.getCompartment()}', which is no compartment", f"species '{species}'")
        return (
            None
            if one.getHasOnlySubstanceUnits() or compartment.getSpatialDimensionsAsDouble() == 0
            else compartment.getId()
        )

    def _number(self, math: Any, reaction: str = "") -> float:
        resolve = partial(self._scope, reaction, lambda name: f"({self._initial(name)!r})")
        return Formula(self._write(math, resolve), {}).constant or 0.0

    def _amount(self, name: str) -> float:
        one, size = self._species[name], self._size(name)
        if name in self._counts:
            return self._counts[name]
        if name in self._rules or name in self._assigned:
            return self._number({**self._assigned, **self._rules}[name]) * (self._initial(size) if size else 1)
        if one.isSetInitialAmount():
            return one.getInitialAmount()
        if not one.isSetInitialConcentration():
            raise JobError("has no start; give it one in `species`")
        return one.getInitialConcentration() and one.getInitialConcentration() * self._initial(one.getCompartment())

    def _initial(self, name: str) -> float:
        """Return what an id stands for in a formula at the start."""
        if name == TIME:
            return 0.0
        if name not in self._names:
            raise JobError(f"uses '{name}', which is not defined")
        if name not in self._values:
            with _in(f"species '{name}'" if name in self._species else f"'{name}'"):
                self._values[name] = float(self._worked_out(name))
        return self._values[name]

    def _worked_out(self, name: str) -> float:
        if name in self._species:
            return self._amount(name) / (self._initial(size) or math.nan if (size := self._size(name)) else 1)
        if name in self._given:
            return self._given[name]
        if name in self._reactions:
            return self._number(self._reactions[name].getKineticLaw().getMath(), name)
        if name in self._rules or name in self._assigned:
            return self._number({**self._assigned, **self._rules}[name])
        if (
            value := self._references[name].getStoichiometry() if name in self._references else self._own[name]
        ) is None:
            raise JobError("is used, but has no value or size; give it one in `parameters`")
        return value

    def _symbol(self, name: str) -> str:
        """Return what an id stands for in a formula on the way, and make sure that the names in that are known."""
        if name == TIME:
            return "t"
        if name not in self._names:
            raise JobError(f"uses '{name}', which is not defined")
        word, size = self._names[name], self._size(name) if name in self._species else None
        if word not in self._known and word not in self._variables:
            self._known[word] = (
                self._defined(name, size) if name in {**self._rules, **self._reactions} else self._initial(name)
            )
        return f"({word} / {self._symbol(size)})" if size else word

    def _law(self, reaction: str) -> str:
        return self._write(
            self._reactions[reaction].getKineticLaw().getMath(), partial(self._scope, reaction, self._symbol)
        )

    def _defined(self, name: str, size: str | None) -> Formula:
        with _in(f"the rule for '{name}'" if name in self._rules else f"reaction '{name}'"):
            text = self._write(self._rules[name], self._symbol) if name in self._rules else self._law(name)
            self._texts[self._names[name]] = text = f"{text} * {self._symbol(size)}" if size else text
            return self._formula(text)

    def _formula(self, text: str, *, condition: bool = False) -> Formula:
        return Formula(text, self._variables, self._known, condition=condition)

    def _stoichiometry(self, reference: Any) -> int:
        what = f"the stoichiometry of '{reference.getSpecies()}'"
        if reference.isSetStoichiometryMath():
            number = self._formula(self._write(reference.getStoichiometryMath().getMath(), self._symbol)).constant
            if number is None:
                raise JobError(f"{what} varies, which cannot be simulated exactly")
            return _whole(number, what)
        return _whole(self._initial(reference.getId()) if reference.getId() else reference.getStoichiometry(), what)

    def _subtracts(self, text: str, products: set[str], seen: set[str]) -> bool:
        """Tell whether a formula, or a rule that it uses, subtracts a term in some species."""
        for node in ast.walk(Formula.syntax(text)):
            match node:
                case ast.BinOp(op=ast.Sub(), right=term) | ast.UnaryOp(op=ast.USub(), operand=term):
                    if products & self._formula(ast.unparse(term)).variables:
                        return True
                case ast.BinOp(op=ast.Mult(), left=left, right=right):
                    for one, other in ((left, right), (right, left)):
                        negative = isinstance(one, ast.UnaryOp) and isinstance(one.op, ast.USub)
                        if negative and products & self._formula(ast.unparse(other)).variables:
                            return True
                case ast.Name(id=name) if name in self._texts and name not in seen:
                    seen.add(name)
                    if self._subtracts(self._texts[name], products, seen):
                        return True
        return False

    def _flow(self, name: str, reaction: Any) -> Flow:
        change, label = Counter[str](), f"reaction '{name}'"
        with _in(label):
            for reference, sign in self._sides(reaction):
                if (species := self._species.get(target := reference.getSpecies())) is None:
                    raise JobError(f"uses the species '{target}', which is not defined")
                if not (species.getBoundaryCondition() or species.getConstant()):
                    if target in self._rules:
                        raise JobError(f"changes the species '{target}', which a rule sets")
                    change[self._names[target]] += sign * self._stoichiometry(reference)
            law, products = self._law(name), {self._names[one.getSpecies()] for one in reaction.getListOfProducts()}
            if reaction.getReversible() and self._subtracts(law, products, set()):
                raise JobError(
                    "is `reversible`, and its law subtracts a term in its products. A net rate has the wrong noise: "
                    'split it into a reaction for each direction, or mark it reversible="false" if it has only one'
                )
        return Flow(label, label, change, law)

    def _statements(self, event: Any) -> str:
        """All values are worked out before any is set."""
        values, settings = [], []
        for at, one in enumerate(event.getListOfEventAssignments()):
            if (target := one.getVariable()) in self._rules or self._species[target].getConstant():
                raise JobError(f"sets the species '{target}', which is constant or has a rule")
            text, size = self._write(one.getMath(), self._symbol), self._size(target)
            # An id has only ASCII letters, so this name is free.
            values.append(f"\u03bd{at} = {text}" + (f" * {self._symbol(size)}" if size else ""))
            settings.append(f"{self._names[target]} = \u03bd{at}")
        return "\n".join(values + settings)

    def _happening(self, event: Any, label: str, horizon: float | None) -> Happening:
        with _in(label):
            trigger = event.getTrigger()
            when, do = self._write(trigger and trigger.getMath(), self._symbol), self._statements(event)
            condition, opening = self._formula(when, condition=True), not trigger.getInitialValue()
            early = bool(event.getUseValuesFromTriggerTime())
            if "t" not in condition.variables:
                return Happening(label, do, when, opening=opening, early=early, lapsing=not trigger.getPersistent())
            if condition.variables != {"t"}:
                raise JobError("has a trigger on both the time and the counts; it may use only one of them")
            return Happening(label, do, times=turning_times(condition, horizon, opening), early=early)

    def scheme(self, horizon: float | None) -> Scheme:
        if not (self._counted and self._reactions):
            raise JobError("holds no reactions, or no species that they could change")
        species = {}
        for name in self._counted:
            with _in(f"species '{name}'"):
                species[self._names[name]] = _whole(self._amount(name), "its start")
        for name in self._rules:
            self._symbol(name)
        flows = [self._flow(*pair) for pair in self._reactions.items()]
        events = [(at, one) for at, one in enumerate(self._model.getListOfEvents()) if one.getNumEventAssignments()]
        happenings = [self._happening(one, named(one, "event", at), horizon) for at, one in events]
        definitions = {name: one for name, one in self._known.items() if name in self._texts}
        constants = {name: one for name, one in self._known.items() if name not in definitions}
        # In a job, `e` must not be Euler's number where the file has a species of that name.
        for name in {*self._counted, *self._rules} - {
            "x",
            "t",
            "path",
            "inf",
            "True",
            "False",
            "and",
            "or",
            "not",
            "if",
            "else",
        }:
            if self._names[name] != name:
                definitions[name] = self._formula(self._names[name])
        return Scheme.of(species, flows, happenings, horizon, constants, definitions)
