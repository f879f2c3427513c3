"""List the images that are mounted: the folder, the image, ro or rw, and the daemon's state.

A mount is `serving`, `busy` if its daemon takes over a second to answer, `dead` if that has gone,
or `unknown` if it belongs to another user or container. `fusefs unmount` clears a dead one.
"""

import argparse
import os
from typing import Any

from fusefs.cli.arguments.common import add_json
from fusefs.cli.parsing.listing import Group, Listing
from fusefs.cli.terminal.output import print_json
from fusefs.control import unmount
from fusefs.control.socket import client
from fusefs.host import mount_table
from fusefs.host.mount_table import MountEntry
from fusefs.quoting import printable

LISTING = Listing(Group.MOUNT, 4, "list what is mounted")
_WAIT_SECONDS = 1.0


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_json(parser)


def run(arguments: argparse.Namespace) -> None:
    rows = [_describe(entry) for entry in mount_table.entries() if entry.is_fusefs]
    if arguments.json:
        print_json(rows)
        return
    for row in rows:
        options = ["ro" if row["readonly"] else "rw"]
        options += [f"{kind}={row[kind]}" for kind in ("snapshot", "branch") if row[kind]]
        fields = (row["mount_point"], row["image"], ",".join(options), row["state"])
        print(*map(printable, fields), sep="\t")


def _describe(entry: MountEntry) -> dict[str, Any]:
    row = {
        "mount_point": entry.path,
        "image": entry.source,
        "readonly": entry.is_read_only,
        "uid": entry.owner_uid,
        **dict.fromkeys(("pid", "snapshot", "branch")),
    }
    try:
        daemon = client.daemon_of_mount(entry, _WAIT_SECONDS)
    except TimeoutError:
        return row | {"state": "busy"}
    except OSError:
        return row | {"state": "unknown"}
    if daemon is None:
        return row | {"state": "dead" if unmount.is_dead(entry) else "unknown"}
    daemon.close()
    kind, name = daemon.tree
    if kind != "main":
        row[kind] = os.fsdecode(name)
    return row | {"pid": daemon.pid, "state": "serving"}
