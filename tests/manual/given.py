"""What a reference page's examples take for granted: a script for each, by the page's path.

The README, the tutorial and the guides start from nothing, and have no entry.
"""

MOUNTED = "fusefs mount --create work.img work; echo 1 > work/file"
# The first block of /docs/big is damaged.
DAMAGED = """
    python3 - <<'END'
import fusefs, pathlib, random
data, image = random.Random(0).randbytes(140_000), pathlib.Path("work.img")
with fusefs.open(image, create=True) as fs:
    (fs.root / "docs").mkdir()
    (fs.root / "docs/big").write_bytes(data)
image.write_bytes(image.read_bytes().replace(data[:64], bytes(64)))
END
"""
FOLDER = "mkdir project; cd project; echo 1 > pyproject.toml"

GIVEN = {
    "docs/reference/buckets.md": "mkdir view www; fusefs mkfs www/set.img",
    "docs/reference/forks.md": MOUNTED,
    "docs/reference/guard.md": f"echo '# Mine' > .bashrc; {FOLDER}",
    "docs/reference/history.md": MOUNTED,
    "docs/reference/merging.md": MOUNTED,
    "docs/reference/repair.md": DAMAGED,
    "docs/reference/transfer.md": f"{FOLDER}; cd; fusefs mkfs work.img; mkdir -p host",
    "docs/reference/trials.md": FOLDER,
}
