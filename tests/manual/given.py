"""What a reference page's examples take for granted: a script for each, by the page's path.

The README, the tutorial and the guides start from nothing, and have no entry.
"""

MOUNTED = "fusefs mount --create work.img work; echo 1 > work/file"
PROJECT = """
    mkdir project; echo text > project/README.md
    git -C project init -q; git -C project add .; git -C project commit -qm First
"""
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

GIVEN = {
    "docs/usage.md": PROJECT,
    "docs/snapshots.md": f"{MOUNTED}; mkdir work/src; echo 1 > work/disk.raw",
    "docs/merging.md": MOUNTED,
    "docs/many-writers.md": f"{MOUNTED}; mkdir mine",
    "docs/forks.md": "fusefs mkfs work.img",
    "docs/history.md": f"""
        {MOUNTED}; head -c 4300 /dev/zero > work/notes.md
        fusefs snapshot create work --automatic; sleep 1
        : > work/notes.md; fusefs snapshot create work --automatic
    """,
    "docs/transfer.md": f"""
        {PROJECT}
        fusefs mkfs work.img; fusefs import work.img project /src
        fusefs snapshot create work.img monday; fusefs export work.img rootfs.tar.zst
    """,
    "docs/backup.md": "fusefs mkfs work.img; mkdir -p host/backups",
    "docs/replication.md": "fusefs mkfs work.img",
    "docs/s3.md": "mkdir work view",
    "docs/readers.md": """
        mkdir -p set www data/train; fusefs mkfs s3://data/set --from data
        fusefs mkfs www/set.img
    """,
}
