"""The manual's links, and the README's commands."""

import re

from harness import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.M)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_every_link_leads_somewhere():
    broken = []
    for page in PAGES:
        for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
            target = page.parent / path if path else page
            if not target.exists() or (anchor and anchor not in anchors(target)):
                broken.append(f"{page.name}: {path}#{anchor}")
    assert not broken


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text()
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in readme] == []


def test_the_readmes_first_actor(single):
    block = re.search(r"```sh\nbuild/keel dev.*?\n(.*?)```", PAGES[0].read_text(), re.S)[1]
    outputs = []
    for line in block.splitlines():
        program, *words = line.partition("#")[0].split()
        program = single.sandbox.build / program.removeprefix("build/")
        if words == ["&"]:
            single.client(program)
        else:
            outputs.append(single.sandbox.run(program, *words, env=single.env).stdout)
    assert outputs[-1] == block.rpartition("# prints: ")[2]
