"""`tiltmc new-plugin`."""

import re
from pathlib import Path
from string import Template
from typing import Annotated

import typer

from tiltmc._base.errors import JobError, RunError, suggest
from tiltmc._cli.exits import errors_as_exits, say

_TEMPLATES = Path(__file__).with_name("templates")

Name = Annotated[str, typer.Argument(help="The name that jobs will use, such as my-model.")]
Kind = Annotated[str, typer.Option(help="model, payoff, measure, optimizer, estimator, strategy, sampler or executor.")]


def new_plugin(name: Name, kind: Kind) -> None:
    """Write a small package, in a new folder NAME, with one working component and its tests."""
    from tiltmc._config.registry import canonical, catalog
    from tiltmc._protocols.component import REQUIRED

    with errors_as_exits():
        if kind not in REQUIRED:
            raise JobError(f"unknown kind '{kind}'. {suggest(kind, REQUIRED)}", "--kind")
        if not re.fullmatch(r"[A-Za-z][A-Za-z0-9]{0,30}([-_][A-Za-z0-9]{1,30}){0,5}", name):
            raise JobError(f"a name has letters and digits, joined by - or _, and starts with a letter; got '{name}'")
        words = canonical(name).split("-")
        module = "_".join(["tiltmc", *words, "plugin"])
        if canonical(name) in catalog().of_kind(kind):
            raise JobError(f"there is already a {kind} '{canonical(name)}'; choose another name")
        if (folder := Path(name)).exists():
            raise JobError(f"{folder} exists already; choose another name, or move it")
        cls = "".join(map(str.title, [*words, kind]))
        names = {"name": canonical(name), "kind": kind, "module": module, "cls": cls}
        files = {"pyproject.toml": ["pyproject"], f"{module}.py": [kind, "hook"], f"tests/test_{module}.py": ["tests"]}
        try:
            (folder / "tests").mkdir(parents=True)
            for file, parts in files.items():
                text = "".join((_TEMPLATES / f"{part}.txt").read_text(encoding="utf-8") for part in parts)
                (folder / file).write_text(Template(text).substitute(names), encoding="utf-8")
        except OSError as error:
            raise RunError(f"cannot write {folder}: {error.strerror}") from None
        say(f"Wrote {folder / module}.py. Next:\n\n  pip install -e ./{name} pytest\n  pytest {name}")
        say(f"  tiltmc describe {names['name']}")
