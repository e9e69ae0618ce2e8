import re
import subprocess
from pathlib import Path

import pytest

from tripcast.cli.main import COMMANDS, load_command

ROOT = Path(__file__).parent.parent
README, MANUAL = ROOT / "README.md", sorted((ROOT / "docs").glob("*.md"))
PAGES = [README, ROOT / "CHANGELOG.md", *MANUAL]
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def anchor_of(heading):
    return re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-")


def anchors(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    return set(map(anchor_of, re.findall(r"^#+ (.+)$", prose, re.MULTILINE)))


@each_page
def test_every_link_inside_the_repository_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


@each_page
def test_every_file_of_the_tree_that_a_page_names_exists(page):
    folders = "|".join(each.name for each in ROOT.iterdir() if each.is_dir())
    named = re.findall(rf"`((?:{folders})/[\w/-]*(?:/|\.\w+))`", page.read_text())
    assert [path for path in named if not (ROOT / path).exists()] == []


@each_page
def test_every_command_on_a_page_has_the_flags_that_it_is_given(page):
    text = page.read_text().replace("\\\n", "")
    for name, words in re.findall(rf"tripcast ({'|'.join(COMMANDS)})\b([^`#&\n]*)", text):
        known = {flag for option in load_command(name).params for flag in option.opts}
        assert set(re.findall(r"(?<= )--[a-z-]+", words)) <= {*known, "--help"}, name


def test_the_readme_lists_every_page():
    readme = README.read_text()
    assert [page.name for page in MANUAL if f"(docs/{page.name})" not in readme] == []


def test_every_page_and_heading_that_the_source_names_exists():
    search = ["git", "grep", "-Ilz", "docs/", "--", ":!*.md"]
    files = subprocess.check_output(search, cwd=ROOT, text=True).strip("\0").split("\0")
    mention = re.compile(r"(?:'([^'\n]+)' in )?(docs/[\w-]+\.md)(?:#([\w-]+))?")
    named = {
        (file, path, anchor or anchor_of(heading))
        for file in files
        # A message may be split over several string literals.
        for heading, path, anchor in mention.findall(
            re.sub(r'"\s*\n\s*f?"', "", (ROOT / file).read_text())
        )
    }
    assert ("agents/worker.py", "docs/backup.md", "more-partitions") in named
    assert [
        (file, path, anchor)
        for file, path, anchor in sorted(named)
        if not (ROOT / path).exists() or (anchor and anchor not in anchors(ROOT / path))
    ] == []
