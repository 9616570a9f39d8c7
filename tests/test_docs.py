import re
import subprocess
import sys
import tomllib

import pytest

from manual import DOCS, PAGES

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


def test_the_manual_builds(tmp_path):
    subprocess.run(
        [sys.executable, "-m", "mkdocs", "build", "-q", "--strict", "-f", ROOT / ".mkdocs.yml", "-d", tmp_path],
        check=True,
    )
    assert (tmp_path / "reference" / "index.html").exists()
