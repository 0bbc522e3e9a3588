"""MkDocs checks the links inside docs/. These tests check the ones that lead there from elsewhere."""

import re
from pathlib import Path

import pytest
from markdown.extensions.toc import slugify

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("tinyml_smolk/bundled/*.md")])
SOURCE_FOLDERS = ("arduino", "benchmarks", "device_bench", "exporters", "scripts", "smolk", "smolk_cli", "tinyml_smolk")
SOURCE_ENDINGS = (".py", ".c", ".h", ".cpp", ".ino", ".html", ".js")


def leads_somewhere(page, link):
    path, _, anchor = link.partition("#")
    target = page.parent / path if path else page
    if not target.exists() or not anchor:
        return target.exists()
    headings = re.findall(r"^#+ (.+)", target.read_text(encoding="utf-8"), re.MULTILINE)
    return anchor in {slugify(heading, "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_readme_and_the_model_cards_have_no_broken_link(page):
    links = re.findall(r"\]\((?!https?:)([^)\s]+)\)", page.read_text(encoding="utf-8"))
    assert [link for link in links if not leads_somewhere(page, link)] == []


def test_every_page_that_the_source_names_exists():
    sources = [path for name in SOURCE_FOLDERS for path in (ROOT / name).rglob("*") if path.suffix in SOURCE_ENDINGS]
    named = {page for path in sources for page in re.findall(r"docs/[\w/-]+\.md", path.read_text(encoding="utf-8"))}
    assert named
    assert [page for page in named if not (ROOT / page).exists()] == []
