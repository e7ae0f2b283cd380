"""The README and the manual: their examples run, and their links lead somewhere."""

import re
import shutil

import matplotlib.pyplot as plt
import pytest
from places import ROOT

PAGES = {
    str(path.relative_to(ROOT)): path for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}


def examples(page):
    return re.findall(r"```python\n(.*?)```", PAGES[page].read_text(), re.S)


@pytest.mark.parametrize("page", sorted(filter(examples, PAGES)))
def test_the_examples_print_what_they_say(page, tmp_path, monkeypatch, capsys):
    """Those of a page build on each other, but each of the README's stands alone."""
    (tmp_path / "docs").mkdir()
    shutil.copy(ROOT / "docs/garden.bif", tmp_path / "docs")
    monkeypatch.chdir(tmp_path)
    names = {}
    for code in examples(page):
        exec(code, {} if page == "README.md" else names)
        assert capsys.readouterr().out.splitlines() == re.findall(r"(?m)^print.*  # (.*)", code)
    plt.close("all")


def anchors(path):
    headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", sorted(PAGES))
def test_the_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", PAGES[page].read_text()):
        target = PAGES[page].parent / name if name else PAGES[page]
        assert target.exists() and (not anchor or anchor in anchors(target)), (name, anchor)
