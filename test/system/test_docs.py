"""The manual points only at what exists. No test here needs root."""
import re

import pytest

from rig import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)


def anchors_in(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@each_page
def test_links_lead_somewhere(page):
    def is_alive(link):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        return target.exists() and (not anchor or anchor in anchors_in(target))

    links = re.findall(r"]\((?!https?:)([^)]+)\)", page.read_text())
    assert [link for link in links if not is_alive(link)] == []


@each_page
def test_named_files_exist(page):
    paths = re.findall(r"(?<![\w/])(?:lib|app|drivers|scripts|test|config|docs)/[\w./-]*\w", page.read_text())
    assert [path for path in paths if "NAME" not in path and not (ROOT / path).exists()] == []
