import ast
import re
import sys
from pathlib import Path

import pytest
import torch

import ldtorch as ld
from ldtorch.runtime.results import Result

ROOT = Path(__file__).parent.parent
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


def name_of(page):
    return page.relative_to(ROOT).as_posix().removeprefix("docs/")


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text("utf-8"), flags=re.M | re.S)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=name_of)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", [page.name])
    namespace = {"__name__": "__main__"}
    with torch.random.fork_rng():
        torch.manual_seed(0)  # the same first weights for its networks, whichever test ran before
        for block in code_of(page):
            exec(compile(block, page.name, "exec"), namespace)
    assert "ld" in namespace


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_the_links_lead_somewhere(page):
    def is_found(file, anchor):
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors_of(target))

    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", re.sub(r"`[^`]*`", "", prose_of(page)))
    assert [link for link in links if not is_found(*link)] == []


def test_every_page_is_in_the_navigation_and_the_index():
    names = {name_of(page) for page in PAGES[1:]}
    assert set(re.findall(r"\S+\.md", (ROOT / ".mkdocs.yml").read_text("utf-8"))) == names
    assert names - set(re.findall(r"\(([^()#]+\.md)", prose_of(DOCS / "index.md"))) == {"index.md", "LICENSE.md"}


def test_the_reference_has_every_public_name_and_an_example_of_every_call():
    public = {
        f"{module.__name__}.{name}": getattr(module, name)
        for module in (ld, ld.plot, ld.examples)
        for name in module.__all__
        if callable(getattr(module, name))
    }
    entries = [
        (name, "".join(code_of(page)))
        for page in DOCS.glob("reference/*.md")
        for name in re.findall(r"^::: (\S+)", prose_of(page), re.M)
    ]
    assert sorted(name for name, _ in entries) == sorted(public)
    returned = (Result, Exception, ld.Rollout)
    calls = {name for name, item in public.items() if not (isinstance(item, type) and issubclass(item, returned))}
    assert [name for name, code in entries if name in calls and f"ld{name.removeprefix('ldtorch')}(" not in code] == []


def test_troubleshooting_quotes_messages_that_exist():
    trees = (ast.parse(file.read_text("utf-8")) for file in Path(ld.__file__).parent.rglob("*.py"))
    text = "\n".join(str(node.value) for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    quoted = re.findall(r'^\| "([^"]+)"', prose_of(DOCS / "troubleshooting.md"), re.M)
    assert quoted and [words for words in quoted if words not in text] == []


def test_the_gallery_shows_every_experiment():
    shown = re.findall(r"images/(\w+)\.png", (DOCS / "gallery.md").read_text("utf-8"))
    assert sorted(shown) == sorted(script.stem for script in (ROOT / "experiments").glob("[a-z]*.py"))
