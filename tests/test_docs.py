import importlib
import re
import subprocess
import sys
import tomllib

import pytest

import tiltmc
from manual import DOCS, PACKAGES, PAGES, meaning
from support import browsed

ROOT = DOCS.parent
TEXTS = {path: path.read_text(encoding="utf-8") for path in (*ROOT.glob("*.md"), *DOCS.rglob("*.md"))}
each_page = pytest.mark.parametrize("path", sorted(TEXTS), ids=lambda path: path.name)


@pytest.mark.parametrize("page", PAGES)
def test_generated_pages_are_current(page):
    assert TEXTS[DOCS / page] == PAGES[page](), "run: python tests/manual.py"


@each_page
def test_links_lead_somewhere(path):
    targets = re.findall(r"\]\((?!https?:)([^)#]+)", TEXTS[path])
    assert [target for target in targets if not (path.parent / target).exists()] == []


@pytest.mark.filterwarnings("error::tiltmc.UnreliableWarning")
@pytest.mark.parametrize(
    "path", [path for path in sorted(TEXTS) if "```python" in TEXTS[path]], ids=lambda path: path.name
)
def test_python_examples_run_and_give_a_reliable_result(path, monkeypatch):
    monkeypatch.chdir(ROOT)
    names = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", TEXTS[path], re.DOTALL):
        exec(code, names)
    assert names["result"].reliable


def test_every_warning_code_is_in_the_manual():
    sources = "".join(
        path.read_text(encoding="utf-8") for root in ("core", "plugins") for path in (ROOT / root).rglob("*.py")
    )
    raised = {"underflow", "overflow", *re.findall(r'Notice\(\s*"([a-z-]+)"', sources)}
    assert raised == set(re.findall(r"^\| `([a-z-]+)` \|", TEXTS[DOCS / "warnings.md"], re.MULTILINE))


@each_page
def test_toml_examples_can_be_read(path):
    assert all(tomllib.loads(code) for code in re.findall(r"```toml\n(.*?)```", TEXTS[path], re.DOTALL))


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_is_explained(package):
    module = importlib.import_module(package)
    assert [name for name in module.__all__ if not meaning(name, getattr(module, name))] == []


ALGORITHMS = re.findall(r"\]\(\.\./(examples/.*?)\) \| (`.*`) \|", TEXTS[DOCS / "methods/index.md"])


@pytest.mark.parametrize(("example", "keys"), ALGORITHMS)
def test_each_algorithm_of_the_papers_runs_as_the_table_says(example, keys):
    keys, stated = tomllib.loads("\n".join(keys.split("`")[1::2])), (DOCS / example).read_text().splitlines()[0]
    result = tiltmc.run(DOCS / example, samples=4096, **keys)
    assert result.value == pytest.approx(float(stated.split()[-1].rstrip(".")), rel=0.25)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "--strict", "-f", ROOT / ".mkdocs.yml", "-d", folder],
        check=True,
    )
    return folder


@pytest.mark.slow
def test_the_manual_builds_strictly_and_asks_the_network_for_nothing(site):
    pages = {path: path.read_text(encoding="utf-8") for path in site.rglob("*.html")}
    assert "Return the values, and scores that rise" in pages[site / "api/tiltmc.html"]
    assert "scramble" in (site / "search/search_index.json").read_text(encoding="utf-8")
    assert [path for path, page in pages.items() if re.search(r"<(script|link|img)[^>]*(https?:)?//", page)] == []
    assert [path for path, page in pages.items() if re.search(r"arithmatex|<mi>\\|\$\$", page)] == []


@pytest.mark.slow
def test_a_browser_typesets_a_formula(site, tmp_path):
    """A numerator lies above its denominator only if the fraction was laid out."""
    probe = """<script>const [above, below] = [...document.querySelector("math[display=block] mfrac").children]
        .map(part => part.getBoundingClientRect());
        document.title = above.height > 5 && above.bottom <= below.top ? "typeset" : "flat";</script></body>"""
    page = site / "methods/probe.htm"
    page.write_text((site / "methods/two-stage.html").read_text("utf-8").replace("</body>", probe), "utf-8")
    assert "<title>typeset</title>" in browsed(tmp_path, "--dump-dom", page.as_uri())
