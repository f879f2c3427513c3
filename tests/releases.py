"""The released versions, taken from the project's history, to run beside this one."""

import io
import subprocess
import tarfile
from pathlib import Path

import pytest

# Each released commit. Add to the list, and never take one away.
RELEASES = {"1.0": "2f7dd74", "1.1": "ec04cd6"}

PROJECT = Path(__file__).parents[1]


def using(package_folder):
    """What `run_cli` and `mounts.mount` need to run the package that lies in a folder."""
    return {"cwd": package_folder, "env": {"PYTHONPATH": str(package_folder)}}


def _git(version, *words):
    done = subprocess.run(["git", "-C", PROJECT, *words], capture_output=True)
    if done.returncode:
        pytest.skip(f"this copy of the project lacks the history that holds {version}")
    return done.stdout


def file_of(version, path):
    return _git(version, "show", f"{RELEASES[version]}:{path}").decode()


def unpacked(version, tmp_path_factory):
    """`using` a release, which is unpacked once. Its `cwd` must not be this project's folder."""
    folder = tmp_path_factory.getbasetemp() / f"release-{version}"
    if not folder.exists():
        tar = _git(version, "archive", RELEASES[version], "fusefs", "storage")
        with tarfile.open(fileobj=io.BytesIO(tar)) as archive:
            archive.extractall(folder, filter="data")
    return using(folder)


def version_of(release):
    return release["cwd"].name.removeprefix("release-")


def since(first):
    """Mark a test whose `release` must have what came with version `first`."""
    versions = list(RELEASES)
    return pytest.mark.parametrize("release", versions[versions.index(first) :], indirect=True)
