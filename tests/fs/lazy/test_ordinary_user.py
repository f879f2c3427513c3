"""Real tools in a lazy trial, without root."""

import shlex
import sys

from tests.mount.isolated import (
    run_isolated,  # noqa: F401
)

PROGRAM = """
import os, resource, sqlite3
database = sqlite3.connect("data.db", isolation_level=None)
database.execute("pragma journal_mode=wal")
database.execute("create table if not exists t as select 0 as n")
print(*database.execute("update t set n = n + 1 returning n").fetchall()[0])
resource.setrlimit(resource.RLIMIT_NOFILE, (2000, 2000))
print(len([os.open("data.db", os.O_RDONLY) for _ in range(1500)]))
"""


def test_git_sqlite_and_closed_files_work(run_isolated):  # noqa: F811
    python = f"{shlex.quote(sys.executable)} -c {shlex.quote(PROGRAM)}"
    git = "git -c user.name=Test -c user.email=test@example.invalid"
    inside = f"""
        {python}
        ./true && git status --short
        cat closed/secret 2>&1 | grep -o denied
        mv closed moved && rm -f roots && {git} commit -qam Second
    """
    output = run_isolated(f"""
        as_user mkdir work && cd work
        as_user {python}
        as_user sh -c 'cp /bin/true . && git init -q && git add . && {git} commit -qm First'
        mkdir -m 700 closed && echo secret > closed/secret && touch roots
        echo '/closed\n/roots' >> .git/info/exclude
        ulimit -Sn 1024
        as_user $FUSEFS run --lazy --discard -- sh -ec {shlex.quote(inside)} 2> /dev/null
        as_user git status --short
        as_user git log --format=%s
        ls
    """)
    assert output.split("\n")[:5] == ["1", "1500", "2", "1500", " M data.db"]
    assert "denied" in output and output.endswith("First\nclosed\ndata.db\nroots\ntrue\n")
