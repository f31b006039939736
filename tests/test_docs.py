"""The manual's code runs, its links lead somewhere, and it covers the public names."""

import re
from pathlib import Path

import pytest

import torchvi as vi

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    for block in code_of(page):
        exec(compile(block, str(page), "exec"), names)
    assert names["vi"] is vi


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_and_paths(page):
    text = page.read_text(encoding="utf-8")
    assert all((page.parent / link).exists() for link in re.findall(r"\]\(([\w./-]+)[#)]", text))
    assert all((ROOT / path).exists() for path in re.findall(r"examples/[\w/]+\.py", text))


@pytest.mark.parametrize("module", [vi, vi.optim, vi.criteria])
def test_every_public_name_is_documented(module):
    reference = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in module.__all__:
        assert getattr(module, name).__doc__, name
        assert re.search(rf"`(torchvi\.)?{name}[(`]", reference), name
