import re
from pathlib import Path

import fusefs

PAGE = (Path(__file__).parents[2] / "docs/reference/library.md").read_text()


def test_the_page_names_all_that_is_public():
    members = [name for name in vars(fusefs.Volume) if not name.startswith("_")]
    assert [
        name for name in fusefs.__all__ + members if not re.search(rf"[`.]{name}\b", PAGE)
    ] == []
