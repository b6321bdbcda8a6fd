"""The code that people copy must run: the README's, the manual's and the examples'."""

import re
import runpy
import textwrap

import pytest

from tests.programs import ROOT, python

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
EXAMPLES = sorted(ROOT.glob("examples/**/[!_]*.py"))
_BLOCK = re.compile(r"^( *)```(?:python|py)\b.*\n((?:.*\n)*?)\1```", re.MULTILINE)
_RUNNER = "import pathlib; exec(compile(pathlib.Path({!r}).read_bytes(), {!r}, 'exec'))"


def program_of(page):
    """A page's Python blocks, each at its own line, so that a traceback points into the page."""
    text, program = page.read_text(encoding="utf-8"), ""
    for block in _BLOCK.finditer(text):
        gap = text.count("\n", 0, block.start(2)) - program.count("\n")
        program += "\n" * gap + textwrap.dedent(block[2])
    return program


def run_page(page, folder, code=0):
    (script := folder / "blocks.py").write_text(program_of(page), encoding="utf-8")
    (empty := folder / "empty").mkdir()
    return python("-c", _RUNNER.format(str(script), str(page)), cwd=empty, code=code)


def name_of(path):
    return str(path.relative_to(ROOT))


@pytest.mark.slow
@pytest.mark.parametrize("page", [page for page in PAGES if program_of(page)], ids=name_of)
def test_a_pages_python_runs(page, tmp_path):
    run_page(page, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("example", EXAMPLES, ids=name_of)
def test_an_example_runs(example, tmp_path):
    assert python(example, "--quick", cwd=tmp_path).stdout.strip()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["wrap_environment.py", "product_of_lakes.py"])
def test_a_plugged_in_environments_estimate_is_ok_and_agrees_with_rollouts(name):
    found = runpy.run_path(str(ROOT / "examples" / name))
    dec, rollouts = found["result"]["DecPDWIS"], found["rollouts"]
    assert dec.verdict == "ok"
    assert abs(dec.value - rollouts.value) < 4 * (dec.stderr**2 + rollouts.stderr**2) ** 0.5


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_pages_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]


def test_blocks_share_a_namespace_and_a_failure_names_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text(
        "Text\n```python\nx = 1\n```\n```bash\nno python\n```\n"
        "- An item\n  ```python\n  print(x + 1)\n  x / 0\n  ```\n"
    )
    done = run_page(page, tmp_path, code=1)
    assert done.stdout == "2\n"
    assert 'page.md", line 11' in done.stderr
