"""The long soak, which scripts/soak starts."""

import argparse
import os
import random
import shutil
import tempfile
from contextlib import closing
from pathlib import Path

from tests.cli.running import run_cli
from tests.mount.mounts import Mounts
from tests.soak.run import soak


def main():
    parser = argparse.ArgumentParser(
        prog="scripts/soak",
        description="Work, merge, push, back up and purge on a mount, kill it, and check the rest.",
    )
    add = parser.add_argument
    add("--minutes", type=float, default=60, metavar="N", help="at least (%(default)s)")
    add("--seed", type=int, default=random.randrange(10**6), metavar="S", help="(random)")
    add("--scratch", default="/var/tmp", metavar="DIR", help="where the image goes (%(default)s)")
    arguments = parser.parse_args()
    folder = Path(tempfile.mkdtemp(prefix="fusefs-soak-", dir=arguments.scratch))
    print(f"seed {arguments.seed}, in {folder}, which stays if anything fails", flush=True)
    os.environ["XDG_STATE_HOME"] = str(folder)
    run_cli("mkfs", folder / "soak.img")
    with closing(Mounts(folder, folder / "fusefs/mount.log")) as mounts:
        counts = soak(mounts.mount(folder / "soak.img"), arguments.minutes * 60, arguments.seed)
    shutil.rmtree(folder)
    print("No failure:", ", ".join(f"{count:,} {what}" for what, count in sorted(counts.items())))


if __name__ == "__main__":
    main()
