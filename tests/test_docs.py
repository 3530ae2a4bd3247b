import re
import shutil
from pathlib import Path

import forest_files
import pytest
from shrinking import shrunk

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```$", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def blocks(page):
    """Each block of Python, compiled so that a traceback gives its line in the page."""
    text = page.read_text(encoding="utf-8")
    for block in BLOCK.finditer(text):
        yield compile("\n" * text.count("\n", 0, block.start(1)) + block[1], page, "exec")


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("forest")
    forest_files.write_all(folder)
    return folder


@pytest.mark.usefixtures("unrendered")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_page_runs_from_top_to_bottom(page, files, tmp_path):
    namespace = {"__name__": "__main__"}
    with shrunk(shutil.copytree(files, tmp_path / "forest")):
        for block in blocks(page):
            exec(block, namespace)
