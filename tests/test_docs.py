"""The manual's examples run, and print what the pages show. tools/examples.py has the rules."""

import re

import api_reference
import examples
import jax
import pytest
from examples import EXAMPLE, PAGES, ROOT

import eeq

TEXTS = {page: page.read_text(encoding="utf-8") for page in PAGES}


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(TEXTS[page])], ids=lambda page: page.stem
)
def test_examples_print_what_the_page_shows(page):
    with jax.numpy_rank_promotion("allow"):
        runs = list(examples.run(TEXTS[page], page.name))
    wrong = [
        f"Example {number} shows:\n{shown}\nbut prints:\n{printed}"
        for number, (shown, printed, complained) in enumerate(runs, 1)
        if (shown is not None or complained) and not examples.agrees(shown or "", printed)
    ]
    assert not wrong, "\n".join([*wrong, f"If that is right, run tools/examples.py {page}"])


@pytest.mark.parametrize(
    ("shown", "agrees"),
    [
        ("ate  3.11825 2e-16\nRows: 63.", True),
        ("ate 3.1183 0.0 Rows: 63.", True),
        ("ate 3.11825 ...", True),
        ("ate 3.11828 2e-16 Rows: 63.", False),
        ("ate -3.11825 2e-16 Rows: 63.", False),
        ("ate 3.11825 2e-16 Rows: 64.", False),
        ("ate 3.11825 2e-16", False),
        ("att ... Rows: 63.", False),
    ],
)
def test_output_may_differ_only_in_spacing_and_rounding(shown, agrees):
    assert examples.agrees(shown, "ate 3.11825 1e-17\nRows: 63.\n") == agrees


def test_output_is_written_into_a_page_and_an_error_only_if_one_is_shown():
    printing, failing = (
        "```python\nprint(6 * 7)\n```\n",
        "```python\nimport eeq\neeq.read(1)\n```\n",
    )
    for old in ("", "\n```text\n41\n```\n"):
        assert examples.refreshed(printing + old, "page") == printing + "\n```text\n42\n```\n"
    assert "DataError: Give the" in examples.refreshed(failing + "\n```text\nError: \n```\n", "")
    with pytest.raises(eeq.DataError):
        examples.refreshed(failing, "page")


def test_the_api_reference_is_current():
    assert TEXTS[ROOT / "docs" / "api.md"] == api_reference.render(), "run `make api`"


def test_links_lead_somewhere():
    def anchors(page):
        headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
        return {re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings}

    broken = []
    for page in PAGES:
        text = re.sub(r"```.*?```|`.*?`", "code", page.read_text(encoding="utf-8"), flags=re.S)
        for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert broken == []


def test_the_readme_or_the_gallery_lists_every_page():
    """The site's navigation is made from those lists."""
    lists = (ROOT / "README.md", ROOT / "docs" / "gallery" / "README.md")
    listed = {
        (page.parent / path).resolve()
        for page in lists
        for path in re.findall(r"\]\(([^)#]+)\)", TEXTS[page].rpartition("\n## Manual\n")[2])
    }
    assert {*PAGES[1:], *(ROOT / "notebooks").glob("*.ipynb")} - listed == set()


def test_the_citation_has_this_version():
    assert f"\nversion: {eeq.__version__}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
