"""The README, the manual and the docstrings are true: their code runs, and their links lead somewhere."""

import doctest
import inspect
import re

import measured_tables
import pytest
from pages import BLOCK, PAGES, ROOT, run_page

import priceflow as pf
import priceflow_bench as bench
from priceflow_bench.results import COLUMNS

PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in (pf, bench) for name in module.__all__}
PUBLIC.pop("priceflow.__version__", None)
WITH_CODE = [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))]


@pytest.mark.parametrize("page", WITH_CODE, ids=lambda page: page.stem)
def test_every_block_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", BLOCK.sub("", page.read_text("utf-8")), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_in_the_markdown_leads_somewhere_and_every_image_is_used():
    linked = set()
    for page in PAGES:
        for target in re.findall(r"\]\((?!https://)([^)]+)\)", BLOCK.sub("", page.read_text("utf-8"))):
            path, _, anchor = target.partition("#")
            other = (page.parent / path).resolve() if path else page
            assert other.exists() and (not anchor or anchor in anchors(other)), f"{page.name}: {target}"
            linked.add(other)
    assert set((ROOT / "docs/images").resolve().iterdir()) <= linked


def test_the_manual_has_every_public_name_and_every_column():
    assert set(re.findall(r":: (\S+)", (ROOT / "docs/reference.md").read_text("utf-8"))) == set(PUBLIC)
    assert set(COLUMNS) <= set(re.findall(r"`(\w+)`", (ROOT / "docs/results.md").read_text("utf-8")))


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if inspect.isfunction(member)])
def test_a_public_function_documents_its_parameters_its_result_and_an_example(name):
    text = inspect.getdoc(PUBLIC[name])
    entries = re.findall(r"^    \**([\w, ]+):", text.partition("Args:")[2].partition("Returns:")[0], re.M)
    assert ", ".join(entries).split(", ") == list(inspect.signature(PUBLIC[name]).parameters)
    assert "Returns:" in text and ">>>" in text


@pytest.mark.parametrize("name", [name for name, member in PUBLIC.items() if ">>>" in (member.__doc__ or "")])
def test_the_example_in_a_docstring_gives_what_it_shows(name, cli):
    assert cli("init").status == 0
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"pf": pf, "bench": bench}, name, None, 0)
    report = []
    assert doctest.DocTestRunner().run(example, out=report.append).failed == 0, "".join(report)


def test_the_tables_of_the_measurements_are_those_of_the_stored_results():
    page = measured_tables.PAGE.read_text("utf-8")
    assert {match[2] for match in measured_tables.MARKED.finditer(page)} == set(measured_tables.TABLES)
    assert measured_tables.with_tables(page) == page
