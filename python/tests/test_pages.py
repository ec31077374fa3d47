"""The manual hangs together, and its table of refusals is true."""

import os
import re
import subprocess

from support import PATIENCE, ROOT

DOCS = sorted((ROOT / "docs").glob("*.md"))
PAGES = [ROOT / "README.md", ROOT / "ARCHITECTURE.md", *DOCS]


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_links_lead_to_files_and_headings():
    def leads_somewhere(page, link):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        return target.exists() and (not anchor or anchor in anchors(target))

    links = [(page, link) for page in PAGES for link in re.findall(r"\]\(([^):]+)\)", re.sub("`.*?`", "", prose(page)))]
    assert len(links) > len(PAGES)
    assert [(page.name, link) for page, link in links if not leads_somewhere(page, link)] == []


def test_the_readme_lists_every_page():
    table = (ROOT / "README.md").read_text().partition("## Documentation")[2]
    assert [page.name for page in DOCS if f"(docs/{page.name})" not in table] == []


def test_the_options_listed_as_refused_are():
    section = (ROOT / "docs/qemu.md").read_text().partition("## Refused")[2].partition("\n## ")[0]
    options = re.findall("`(.*?)`", " ".join(re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)))
    assert options
    for option in options:
        command = [os.environ["RETAKE"], "system-x86_64", "-display", "none", "-net", "none", *option.split()]
        done = subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE)
        assert done.returncode != 0 and any(word in done.stderr for word in option.split()), (option, done.stderr)
