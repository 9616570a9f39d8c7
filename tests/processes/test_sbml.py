"""SBML, on small models that are written here."""

import json
import math
import re
import sys
from pathlib import Path

import libsbml
import pytest
from scipy import stats

import tiltmc
from support import assert_matches, command, event, expression, solve
from tiltmc_processes import Sbml

GENE = Path(__file__).parents[2] / "docs/examples/gene.xml"


def math_of(formula):
    return libsbml.writeMathMLToString(libsbml.parseL3Formula(formula)).partition("?>")[2]


def species(name, start='initialAmount="0"', only="true", boundary="false"):
    return (
        f'<species id="{name}" compartment="cell" {start} hasOnlySubstanceUnits="{only}" '
        f'boundaryCondition="{boundary}" constant="false"/>'
    )


def parameter(name, value=1):
    return f'<parameter id="{name}" value="{value}" constant="false"/>'


def reaction(law, taken=(), made=("X",), flags='reversible="false" fast="false"', local="", count=1, name="r"):
    sides = "".join(
        f"<listOf{side}>"
        + "".join(f'<speciesReference species="{one}" stoichiometry="{count}" constant="true"/>' for one in names)
        + f"</listOf{side}>"
        for side, names in (("Reactants", taken), ("Products", made))
        if names
    )
    local = local and f"<listOfLocalParameters>{local}</listOfLocalParameters>"
    return (
        f'<reaction id="{name}" {flags}>{sides}{law and f"<kineticLaw>{math_of(law)}{local}</kineticLaw>"}</reaction>'
    )


def happening(trigger, initial="true", more="", early="true", persistent="true", **values):
    settings = "".join(
        f'<eventAssignment variable="{one}">{math_of(new)}</eventAssignment>' for one, new in values.items()
    )
    return (
        f'<event useValuesFromTriggerTime="{early}"><trigger initialValue="{initial}" persistent="{persistent}">'
        f"{math_of(trigger)}</trigger>{more}<listOfEventAssignments>{settings}</listOfEventAssignments></event>"
    )


def rule(name, formula, kind="assignmentRule"):
    return f'<{kind} variable="{name}">{math_of(formula)}</{kind}>'


def sbml(attributes="", root="", **lists):
    usual = {"Compartments": '<compartment id="cell" size="2" constant="true"/>', "Species": species("X")}
    lists = {"FunctionDefinitions": ""} | usual | {"Reactions": reaction("1")} | lists
    body = "".join(f"<listOf{name}>{items}</listOf{name}>" for name, items in lists.items() if items)
    text = f'<sbml xmlns="http://www.sbml.org/sbml/level3/version1/core" level="3" version="1" {root}>'
    return {"type": "sbml", "text": f"{text}<model {attributes}>{body}</model></sbml>", "horizon": 4}


def built(keys):
    return Sbml(**{name: value for name, value in keys.items() if name != "type"})


def first_rates(keys):
    return (model := built(keys)).scheme.checked(model.rates, model.start_states).ravel().tolist()


def test_a_file_gives_a_rare_probability_and_a_job_that_stands_alone(tmp_path):
    (tmp_path / "gene.xml").write_bytes(GENE.read_text().replace("UTF-8", "UTF-16").encode("utf-16"))
    job = {"model": {"type": "sbml", "file": "gene.xml", "horizon": 10}, "payoff": event("mRNA >= 30"), "seed": 1}
    (tmp_path / "job.json").write_text(json.dumps(job | {"sensitivities": ["model.parameters.transcription"]}))
    assert command("run", tmp_path / "job.json", "--output", tmp_path / "out.json").exit_code == 0
    result, mean = tiltmc.Result.load(tmp_path / "out.json"), -10 * math.expm1(-2)
    assert_matches(result, stats.poisson.sf(29, mean), 0.01)
    figure = result.sensitivities["model.parameters.transcription"]
    assert (
        abs(figure["value"] - stats.poisson.pmf(29, mean) * mean / 2) <= 4.5 * figure["stderr"] <= 0.1 * figure["value"]
    )
    (tmp_path / "gene.xml").unlink()
    assert tiltmc.run(result.job).value == result.value


def test_level_2_is_read_alike():
    document = libsbml.readSBMLFromFile(str(GENE))
    assert document.setLevelAndVersion(2, 4, False)
    keys = {"text": libsbml.writeSBMLToString(document), "species": {"mRNA": 5}}
    assert first_rates(keys) == [2, 1]


def test_concentrations_functions_rules_local_parameters_and_starts():
    model = sbml(
        FunctionDefinitions=f'<functionDefinition id="f">{math_of("lambda(a, X, a * X^2)")}</functionDefinition>',
        Species=species("X", 'initialConcentration="3"', "false")
        + species("B", boundary="true")
        + species("Y", "", "false"),
        Parameters=parameter("k", 100) + parameter("n", 2),
        InitialAssignments=f'<initialAssignment symbol="B">{math_of("n * X")}</initialAssignment>',
        Rules=rule("Y", "X + 1"),
        Reactions=reaction("f(k, Y) + B", taken=["B"], local='<localParameter id="k" value="0.5"/>'),
    )
    assert (first_rates(model), built(model).changes.tolist()) == ([0.5 * 4**2 + 6], [[1], [0]])
    assert first_rates(model | {"parameters": {"r.k": 1, "n": 4}, "species": {"X": 2}}) == [2**2 + 4]
    assert solve(model | {"horizon": 0}, expression("100 * X + Y")).value == 608
    with pytest.raises(tiltmc.JobError, match=r"sensitivities: model.parameters.n: it sets a start"):
        solve(model, expression("X"), sensitivities=["model.parameters.n"])


def test_a_local_parameter_has_a_sensitivity_but_one_that_the_payoff_reads_has_none():
    model = sbml(
        Parameters=parameter("y") + parameter("c"),
        Rules=rule("y", "c * X"),
        Reactions=reaction("k * time", local='<localParameter id="k" value="2"/>'),
    )
    figure = solve(model, expression("y"), sensitivities=["model.parameters.r.k"]).sensitivities["model.parameters.r.k"]
    assert abs(figure["value"] - 8) <= 4.5 * figure["stderr"] <= 1
    with pytest.raises(tiltmc.JobError, match="`y`, which the payoff reads"):
        solve(model, expression("y"), sensitivities=["model.parameters.c"])


def test_ids_that_mean_something_else_in_a_job_are_the_files_own():
    model = sbml(
        Species="".join(species(name, f'initialAmount="{at}"') for at, name in enumerate(("x", "x_", "e", "in"), 1)),
        Parameters=parameter("t", 5) + parameter("lambda", 7),
        Reactions=reaction("t * x + e + exponentiale", made=["x"]),
    ) | {"parameters": {"lambda": 3}}
    assert first_rates(model) == [8 + math.e]
    assert solve(model | {"horizon": 0}, expression("1000 * x__ + 100 * x_ + 10 * e + in_")).value == 1234


@pytest.mark.parametrize(
    ("law", "rate"),
    [
        ("piecewise(1, X > 5, 2, X > 1, 3)", 2),
        ("root(3, 8 * X^3) + log(2, 8) + log10(100) + ln(1) + sqrt(4)", 13),
        ("xor(X > 1, X > 2, X > 3) + (1 < X < 4) + !(X == 3) + ceil(X / 2) - -1", 4),
        ("factorial(X) + sec(0) + abs(-2)", 9),
        (" + ".join(["X"] * 300), 900),
    ],
    ids=range(5),
)
def test_mathml(law, rate):
    assert first_rates(sbml(Reactions=reaction(law)) | {"species": {"X": 3}}) == [pytest.approx(rate)]


@pytest.mark.parametrize(
    ("events", "values"),
    [
        (happening("time >= 2", A="B", B="A"), [12, 12, 21, 21]),
        (happening("2 < time", A="5"), [12, 12, 12, 52]),
        (happening("time == 1", A="5"), [12, 52, 52, 52]),
        (happening("time - 2 * floor(time / 2) >= 1", A="A + 1"), [12, 22, 22, 32]),
        (happening("time >= 0", A="5") + happening("A == 1", B="5"), [12, 12, 12, 12]),
        (happening("time >= 0", "false", A="5") + happening("B == 2", "false", B="7"), [57, 57, 57, 57]),
        (happening("time >= 1", A="5") + happening("time >= 1", B="A"), [12, 51, 51, 51]),
        (happening("time >= 1", A="5") + happening("time >= 1", early="false", B="A"), [12, 55, 55, 55]),
        (happening("time >= 1", A="5") + happening("A == 5", A="6") + happening("A == 5", B="9"), [12, 69, 69, 69]),
        (
            happening("time >= 1", A="5") + happening("A == 5", A="6") + happening("A == 5", persistent="false", B="9"),
            [12, 62, 62, 62],
        ),
    ],
    ids=range(10),
)
@pytest.mark.parametrize("compiled", [True, False])
def test_events(events, values, compiled, monkeypatch):
    monkeypatch.setattr("tiltmc._engine.blocks._NUMBERS_WORTH_COMPILING", 0 if compiled else math.inf)
    model = sbml(Species=species("X") + species("A") + species("B"), Events=events) | {"species": {"A": 1, "B": 2}}
    result = solve(
        model, expression("10 * A + B", times=[0, 1, 2, 4]), estimator={"type": "crude", "search": False}, samples=8
    )
    assert [point["value"] for point in result.curve] == values


_PACKAGE = 'xmlns:comp="http://www.sbml.org/sbml/level3/version1/comp/version1" comp:required="true"'
_BOMB = "".join(
    f'<functionDefinition id="f{at}">{math_of(f"lambda(a, f{at - 1}(a) + f{at - 1}(a))" if at else "lambda(a, a)")}'
    "</functionDefinition>"
    for at in range(60)
)
REFUSED = {
    "the rate rule for 'k'": sbml(Parameters=parameter("k"), Rules=rule("k", "1", "rateRule")),
    "algebraic rule 1": sbml(Rules=f"<algebraicRule>{math_of('X')}</algebraicRule>"),
    "the delay of event 1": sbml(Events=happening("X > 1", more=f"<delay>{math_of('1')}</delay>", X="0")),
    "the priority of event 1": sbml(Events=happening("X > 1", more=f"<priority>{math_of('1')}</priority>", X="0")),
    "reaction 'r': uses `delay`": sbml(Reactions=reaction("delay(X, 1)")),
    "constraint 1": sbml(Constraints=f"<constraint>{math_of('X < 9')}</constraint>"),
    "reaction 'r', which is `fast`": sbml(Reactions=reaction("1", flags='reversible="false" fast="true"')),
    "conversion factor": sbml('conversionFactor="k"', Parameters=parameter("k")),
    "requires the package http://www.sbml.org/sbml/level3/version1/comp": sbml(root=_PACKAGE),
    "reaction 'r', which has no kinetic law": sbml(Reactions=reaction("")),
    "sets the parameter 'k'": sbml(Parameters=parameter("k"), Events=happening("X > 1", k="0")),
    "sets the size of compartment 'cell'": sbml(Events=happening("X > 1", cell="1")),
    "rule that sets the size of compartment 'cell'": sbml(Rules=rule("cell", "1")),
    "species 'X': its start is 0.6": sbml(Species=species("X", 'initialConcentration="0.3"')),
    "reaction 'r': the stoichiometry of 'X' is 1.5": sbml(Reactions=reaction("1", count=1.5)),
    "reaction 'r': is `reversible`": sbml(Reactions=reaction("2 * (9 - X)", flags='reversible="true" fast="false"')),
    "has the unit 'mole'": sbml('substanceUnits="mole"'),
    "event 1: has a trigger on both": sbml(Events=happening("X > time", X="0")),
    "reaction 'r': uses 'k', which is not defined": sbml(Reactions=reaction("k")),
    "'k': is used, but has no value": sbml(Parameters='<parameter id="k" constant="true"/>', Reactions=reaction("k")),
    "on itself": sbml(Parameters=parameter("a") + parameter("b"), Rules=rule("a", "b") + rule("b", "a")),
    "once its functions are written out": sbml(FunctionDefinitions=_BOMB, Reactions=reaction("f59(X)")),
    "parameters.k: unknown id": sbml() | {"parameters": {"k": 1}},
    "give either `file` or `text`": sbml() | {"file": "model.xml"},
}


@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_simulated_exactly_is_refused_by_name(message):
    with pytest.raises(tiltmc.JobError, match=re.escape(message)):
        solve(REFUSED[message], expression("X"))


def test_a_species_that_nothing_changes_is_known_exactly():
    model = sbml(Species=species("X") + species("Sink", boundary="true"), Reactions=reaction("1", made=["X", "Sink"]))
    result = solve(model, expression("Sink", times=[1, 4]))
    assert ([point["value"] for point in result.curve], result.reliable, result.samples) == ([0, 0], True, 0)


def test_another_unit_may_be_declared_to_be_counts():
    assert first_rates(sbml('substanceUnits="mole"') | {"substance": "item"}) == [1]


@pytest.mark.parametrize(
    ("message", "data"),
    [
        ("is not SBML", lambda: b""),
        ("is not SBML", lambda: b"time,X\n0,1\n"),
        ("is not SBML", lambda: bytes(range(256))),
        ("its first element is <html>", lambda: b"<html><body/></html>"),
        ("is cut short", lambda: GENE.read_bytes()[:700]),
        ("larger than the limit of 16 MB", lambda: b" " * (2**24 + 1)),
        ("has a DOCTYPE", lambda: b'<!DOCTYPE sbml [<!ENTITY a "aa"><!ENTITY b "&a;&a;">]><sbml>&b;</sbml>'),
        ("nested more than", lambda: b"<sbml>" + b"<a>" * 10**5),
        ("limit of 2,000 <reaction>", lambda: b"<sbml><model><listOfReactions>" + b"<reaction/>" * 2001),
        ("is an archive", lambda: b"PK\x03\x04"),
        ("is not valid SBML, at line 8", lambda: GENE.read_bytes().replace(b'initialAmount="0"', b'initialAmount="a"')),
    ],
)
def test_a_bad_file_is_refused(message, data, tmp_path):
    (file := tmp_path / "model.xml").write_bytes(data())
    with pytest.raises(tiltmc.JobError, match=f"model.file: .*{message}"):
        solve({"type": "sbml", "file": str(file), "horizon": 1}, expression("x[0]"))


def test_without_the_extra_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "libsbml", None)
    with pytest.raises(tiltmc.JobError, match=r"tiltmc\[sbml\]"):
        Sbml(file=str(GENE))
