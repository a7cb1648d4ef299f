"""MkDocs hooks that make a site of the repository's Markdown and notebooks, as they stand.

The README is the home page, and its lists under "Manual" are the navigation. Equations become
MathML, which browsers draw without a script. Any warning fails the build.
"""

import base64
import html
import json
import logging
import posixpath
import re
from collections.abc import Iterator
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).parents[1]
NOTEBOOKS = sorted(path.relative_to(ROOT).as_posix() for path in ROOT.glob("notebooks/*.ipynb"))
_CODE = r"^```.*?^```|`[^`\n]+`"
_LINK = re.compile(rf"{_CODE}|\[([^]]*)\]\((?!\w+:|#)([^)#]+)(#[^)]*)?\)", re.M | re.S)
_DISPLAYED = re.compile(rf"{_CODE}|^(\$\$.*?\$\$)$", re.M | re.S)
_MATHS = re.compile(r'(<(span|div) class="arithmatex">)\\[(\[](.*?)\\[)\]](</\2>)', re.S)
log = logging.getLogger("mkdocs.hooks")


def _text(source: str) -> str:
    return (ROOT / source).read_text(encoding="utf-8")


def _place(source: str) -> str:
    """Where a file of the repository is on the site."""
    return source.removeprefix("docs/").replace(".ipynb", ".md")


def _target(source: str, link: str) -> str:
    return posixpath.normpath(posixpath.join(posixpath.dirname(source), link))


def _links(source: str, text: str) -> Iterator[tuple[str, str]]:
    """The title and file of each link to a whole page."""
    for title, link, anchor in _LINK.findall(text):
        if link and not anchor:
            yield title[0].upper() + title[1:], _target(source, link)


def _entry(title: str, source: str) -> dict[str, object]:
    """A folder's README heads the pages of that folder that it lists."""
    if not source.endswith("/README.md"):
        return {title: _place(source)}
    folder = posixpath.dirname(source)
    pages = dict.fromkeys(x for _, x in _links(source, _text(source)) if x.startswith(folder))
    return {title: [_place(each) for each in (source, *pages)]}


def on_config(config: MkDocsConfig) -> None:
    manual = _text("README.md").partition("\n## Manual\n")[2].partition("\n## ")[0]
    sections: dict[str, list[object]] = {}
    notebooks = []
    for section in manual.split("\n### ")[1:]:
        heading, _, text = section.partition("\n")
        links = list(_links("README.md", text))
        sections[heading] = [_entry(*link) for link in links if link[1] not in NOTEBOOKS]
        notebooks += [_place(source) for _, source in links if source in NOTEBOOKS]
    *first, last = ({heading: pages} for heading, pages in sections.items())
    config.nav = [{"Home": "README.md"}, *first, {"Notebooks": notebooks}, last]


def _notebook(source: str) -> tuple[str, dict[str, bytes]]:
    """A notebook's cells and saved outputs as Markdown, and its figures by name."""
    parts, figures = [], {}
    for cell in json.loads(_text(source))["cells"]:
        text = "".join(cell["source"])
        parts.append(f"```python\n{text}\n```" if cell["cell_type"] == "code" else text)
        for output in cell.get("outputs", ()):
            if output["output_type"] == "error":
                log.warning(f"{source} was saved with an error: {output['ename']}.")
            forms = {kind: "".join(lines) for kind, lines in output.get("data", {}).items()}
            plain = forms.get("text/plain") or "".join(output.get("text", ()))
            if "image/png" in forms:
                name = f"{Path(source).stem}-{len(figures) + 1}.png"
                figures[name] = base64.b64decode(forms["image/png"])
                parts.append(f"![Figure {len(figures)}]({name})")
            elif "<table" in forms.get("text/html", ""):
                # The theme styles only a table that has no class.
                bare = re.sub(r"<style.*?</style>", "", forms["text/html"], flags=re.S)
                parts.append(f"<div>{re.sub('<table[^>]*>', '<table>', bare)}</div>")
            elif plain.strip() and not plain.startswith("<IPython"):
                parts.append(f"```text\n{plain.rstrip()}\n```")
    return "\n\n".join(parts), figures


def on_files(files: Files, config: MkDocsConfig) -> None:
    for source in ("README.md", "CHANGELOG.md"):
        files.append(File.generated(config, source, content=_text(source)))
    for source in NOTEBOOKS:
        text, figures = _notebook(source)
        files.append(File.generated(config, _place(source), content=text))
        for name, figure in figures.items():
            files.append(File.generated(config, f"notebooks/{name}", content=figure))


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    place = page.file.src_uri
    source = place if page.file.generated_by else f"docs/{place}"

    def moved(found: re.Match[str]) -> str:
        if not found[2]:
            return found[0]
        link = posixpath.relpath(_place(_target(source, found[2])), posixpath.dirname(place) or ".")
        return f"[{found[1]}]({link}{found[3] or ''})"

    # GitHub and Jupyter display an equation that has no blank lines around it.
    return _DISPLAYED.sub(lambda m: f"\n{m[1]}\n" if m[1] else m[0], _LINK.sub(moved, markdown))


def on_page_content(content: str, page: Page, **_: object) -> str:
    def typeset(found: re.Match[str]) -> str:
        mathml = convert(
            html.unescape(found[3]), display="block" if found[2] == "div" else "inline"
        )
        for unknown in re.findall(r"\\\w+", mathml):
            log.warning(f"{page.file.src_uri} has {unknown} in an equation, which is not typeset.")
        return found[1] + mathml + found[4]

    content = _MATHS.sub(typeset, content)
    if stray := re.search(r".{0,30}\$.{0,30}", re.sub(r"<code.*?</code>", "", content, flags=re.S)):
        log.warning(f"{page.file.src_uri} has an equation that was not found: {stray[0]!r}.")
    return content
