"""The manual's links and source paths, and the README's commands."""

import re

from harness import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FOLDERS = ("bench", "docs", "engine", "log", "net", "runtime", "tests", "tools")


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


def source_paths(page):
    """The words of a page's code spans that start in a source folder or name a source file."""
    words = [word for span in re.findall(r"`([^`]+)`", prose(page)) for word in span.split()]
    pattern = rf"({'|'.join(FOLDERS)})/[\w./-]*|\w[\w./-]*\.(c|h|py|lua)"
    return [word.rstrip("/") for word in words if re.fullmatch(pattern, word)]


def test_every_source_path_exists():
    """A page may leave out the leading folders of a path, as in `loop.h`."""
    tree = [path.relative_to(ROOT).parts for top in FOLDERS for path in (ROOT / top).rglob("*")]
    endings = {"/".join(parts[start:]) for parts in tree for start in range(len(parts))}
    named = [(page.name, path) for page in PAGES for path in source_paths(page)]
    assert named
    assert [(page, path) for page, path in named if path not in {*endings, *FOLDERS}] == []


def test_the_readme_and_the_index_list_every_page():
    readme, index = PAGES[0].read_text(), (ROOT / "docs/README.md").read_text()
    names = [page.name for page in PAGES[1:]]
    assert [name for name in names if f"(docs/{name})" not in readme] == []
    assert [name for name in names if f"({name})" not in index] == ["README.md"]


def test_the_readmes_actor_in_c(single):
    block = re.search(r"```sh\n(build/docs/examples/.*?)```", PAGES[0].read_text(), re.S)[1]
    outputs = []
    for line in block.splitlines():
        program, *words = line.partition("#")[0].split()
        program = single.sandbox.build / program.removeprefix("build/")
        if words == ["&"]:
            single.client(program)
        else:
            outputs.append(single.sandbox.run(program, *words, env=single.env).stdout)
    assert outputs[-1] == block.rpartition("# prints: ")[2]
