"""What an SBML model may hold that events on counts cannot simulate exactly. Each is named, and none is dropped."""

from collections.abc import Iterator
from typing import Any

from tiltmc_processes.sbml.document import library


def named(element: Any, kind: str, at: int) -> str:
    return f"{kind} '{element.getId()}'" if element.getId() else f"{kind} {at + 1}"


def _is_item(model: Any, unit: str) -> bool:
    if (definition := model.getUnitDefinition(unit)) is None or definition.getNumUnits() != 1:
        return unit == "item"
    only = definition.getUnit(0)
    size = only.getMultiplier() * 10.0 ** only.getScale()
    return bool(only.getKind() == library().UNIT_KIND_ITEM and only.getExponentAsDouble() == 1 and size == 1)


def foreign_units(model: Any) -> Iterator[str]:
    units = {"the model's substance": model.getSubstanceUnits(), "the model's extent": model.getExtentUnits()}
    if model.getLevel() == 2 and model.getUnitDefinition("substance") is not None:
        units["the model's substance"] = "substance"
    units |= {f"species '{one.getId()}'": one.getSubstanceUnits() for one in model.getListOfSpecies()}
    for name, unit in units.items():
        if unit and not _is_item(model, unit):
            yield (
                f"{name} has the unit '{unit}', which is not `item`. Convert the model to counts; or, if its numbers "
                'are counts already, say substance = "item"'
            )


def _rules(model: Any) -> Iterator[str]:
    for at, rule in enumerate(model.getListOfRules()):
        target = rule.getVariable()
        if rule.isAlgebraic():
            yield f"algebraic rule {at + 1}"
        elif rule.isRate():
            yield f"the rate rule for '{target}'"
        elif model.getCompartment(target) is not None:
            yield f"the rule that sets the size of compartment '{target}'"
        elif model.getSpecies(target) is None and model.getParameter(target) is None:
            yield f"the rule that sets '{target}', which is no species or parameter,"


def _events(model: Any) -> Iterator[str]:
    for at, event in enumerate(model.getListOfEvents()):
        name = named(event, "event", at)
        yield from [f"the delay of {name}"] * event.isSetDelay() + [f"the priority of {name}"] * event.isSetPriority()
        for target in (one.getVariable() for one in event.getListOfEventAssignments()):
            if model.getSpecies(target) is None:
                kind = "the size of compartment" if model.getCompartment(target) is not None else "the parameter"
                yield f"{name}, which sets {kind} '{target}',"


def inexact_parts(model: Any) -> Iterator[str]:
    yield from _rules(model)
    yield from _events(model)
    yield from (f"constraint {at + 1}" for at in range(model.getNumConstraints()))
    yield from ["the model's conversion factor"] * model.isSetConversionFactor()
    for species in model.getListOfSpecies():
        yield from [f"the conversion factor of species '{species.getId()}'"] * species.isSetConversionFactor()
    for reaction in model.getListOfReactions():
        if reaction.isSetFast() and reaction.getFast():
            yield f"reaction '{reaction.getId()}', which is `fast`,"
        if not (reaction.isSetKineticLaw() and reaction.getKineticLaw().isSetMath()):
            yield f"reaction '{reaction.getId()}', which has no kinetic law,"
