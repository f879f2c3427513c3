"""Everything about a tree survives each way in and out, and GNU tar agrees."""

import os
import subprocess
import tarfile

import pytest

import fusefs as library
from tests.cli.running import run_cli
from tests.transfer.trees import ACL, describe, folder, fusefs, member, tar_of

EVERYTHING = ["--xattrs", "--xattrs-include=*", "--numeric-owner"]


def tar(*arguments):
    subprocess.run(["tar", *arguments], check=True, capture_output=True, timeout=120)


def test_a_folder_comes_back_the_same(image, source, tmp_path):
    fusefs("import", image, source, "/made/on/the/way")
    fusefs("export", image, tmp_path / "out", "made/on/the/way")
    assert describe(tmp_path / "out") == describe(source)


@pytest.mark.parametrize(
    "form",
    [
        "--format=gnu",
        "--format=oldgnu",
        "--format=pax --sparse-version=0.0",
        "--format=pax --sparse-version=0.1",
        "--format=pax --sparse-version=1.0",
    ],
)
def test_what_gnu_tar_packs_is_imported(image, source, tmp_path, form):
    exact = "pax" in form
    flags = [*form.split(), "--sparse", *(EVERYTHING if exact else [])]
    tar("-cf", tmp_path / "in.tar", *flags, "-C", source, ".")
    fusefs("import", image, tmp_path / "in.tar")
    fusefs("export", image, tmp_path / "out")
    assert describe(tmp_path / "out", exact=exact) == describe(source, exact=exact)


def test_gnu_tar_unpacks_what_is_exported(image, source, tmp_path):
    fusefs("import", image, source)
    fusefs("export", image, tmp_path / "out.tar")
    (tmp_path / "out").mkdir()
    tar("-xpf", tmp_path / "out.tar", *EVERYTHING, "--acls", "-C", tmp_path / "out")
    assert describe(tmp_path / "out") == describe(source)
    with tarfile.open(tmp_path / "out.tar") as archive:
        assert archive.extractfile("sparse").read() == (source / "sparse").read_bytes()


@pytest.mark.parametrize(
    "name, magic",
    [
        ("a.tgz", b"\x1f\x8b"),
        ("a.tar.xz", b"\xfd7z"),
        ("a.tar.zst", b"(\xb5/"),
        ("a.tar.bz2", b"BZ"),
    ],
)
def test_the_name_chooses_the_compression(image, import_tar, tmp_path, name, magic):
    import_tar(member("file", b"data" * 400_000))
    fusefs("export", image, tmp_path / name)
    assert (tmp_path / name).read_bytes().startswith(magic)
    fusefs("import", image, (tmp_path / name).rename(tmp_path / "unnamed"), "copy")
    with library.open(image) as volume:
        assert (volume.root / "copy/file").read_bytes() == b"data" * 400_000


def test_pipes_carry_a_tree(image, source, tmp_path):
    fusefs("import", image, source, "one")
    stream = run_cli("export", image, "-", "one", text=False).stdout
    assert run_cli("import", image, "-", "two", input=stream, text=False).stderr == b""
    fusefs("export", image, tmp_path / "out", "two")
    assert describe(tmp_path / "out") == describe(source)


def test_acls_that_are_only_text_are_imported(image, source, tmp_path):
    tar("-cf", tmp_path / "in.tar", "--acls", "-C", source, "small", "shared")
    fusefs("import", image, tmp_path / "in.tar")
    with library.open(image) as volume:
        assert (volume.root / "small").getxattr("system.posix_acl_access") == ACL
        assert (volume.root / "shared").getxattr("system.posix_acl_default") == ACL
        assert (volume.root / "shared/plain").listxattr() == []


def test_ustar_joins_a_prefix_to_a_name(image, tmp_path):
    name = "p" * 150 + "/" + "n" * 100
    (tmp_path / "in.tar").write_bytes(tar_of(member(name, b"x"), format=tarfile.USTAR_FORMAT))
    fusefs("import", image, tmp_path / "in.tar")
    with library.open(image) as volume:
        assert (volume.root / name).read_bytes() == b"x"


def test_entries_merge_and_replace_in_any_order(image, import_tar):
    import_tar(member("a/old", b"old"), member("a/both", b"old"), member("b", b"a file"))
    import_tar(
        folder("a", mtime=100, uid=0, mode=0o500),
        folder("b", mtime=200),
        member("a/both", b"first"),
        member("b/c/d"),
        member("a/both", b"second", uid=0, gid=42),
        folder("b/c", mtime=300),
    )
    with library.open(image) as volume:
        root = volume.root
        assert [(root / name).stat().st_mtime for name in ("a", "b", "b/c")] == [100, 200, 300]
        assert [path.read_bytes() for path in (root / "a").iterdir()] == [b"second", b"old"]
        assert (root / "a/both").stat()[4:6] == (0, 42)


def test_a_terabyte_of_holes_takes_no_time_or_space(image, tmp_path):
    with library.open(image) as volume, (volume.root / "huge").open("wb") as file:
        file.seek((1 << 40) + 7)
        file.write(b"end")
    fusefs("export", image, tmp_path / "out")
    fusefs("import", image, tmp_path / "out", "copy")
    with library.open(image) as volume, (volume.root / "copy/huge").open("rb") as file:
        file.seek(-4, os.SEEK_END)
        assert (file.tell(), file.read()) == ((1 << 40) + 6, b"\0end")
        assert (volume.root / "copy/huge").stat().st_blocks < 100


@pytest.mark.sweep(sample=0)
def test_a_tree_5000_deep_goes_in_and_out(image, import_tar, tmp_path):
    deep = "d/" * 5000 + "file"
    import_tar(member(deep, b"deep"), member("d/later", b"later"), path="one")
    try:
        fusefs("export", image, tmp_path / "out", "one")
        fusefs("import", image, tmp_path / "out", "two")
    finally:
        subprocess.run(["rm", "-rf", tmp_path / "out"], check=True)
    with library.open(image) as volume:
        assert (volume.root / "two" / deep).read_bytes() == b"deep"
        assert (volume.root / "two/d/later").read_bytes() == b"later"


def test_a_snapshot_a_branch_and_a_lone_file_can_be_named(image, import_tar, tmp_path, refused):
    import_tar(member("a/file", b"then"))
    fusefs("snapshot", "create", image, "then")
    fusefs("branch", "create", image, "fork")
    import_tar(member("a/file", b"now"))
    import_tar(member("file", b"forked"), path="/.branches/fork/a")
    fusefs("export", image, tmp_path / "one", "a/file", "--snapshot", "then")
    fusefs("export", image, tmp_path / "two", ".branches/fork/a")
    assert (tmp_path / "one/file").read_bytes() == b"then"
    assert (tmp_path / "two/file").read_bytes() == b"forked"
    assert "cannot change" in refused("import", image, tmp_path / "one", ".snapshots/then")
