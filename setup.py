"""Makes the man pages, and compiles the hot modules with mypyc where there is a C compiler.

fusefs runs the same without one, only slower: see fusefs/compiled.py. pyproject.toml has the rest.
"""

import io
import os
import runpy
import shlex
import shutil
import subprocess
import sys
import sysconfig
import tempfile
from contextlib import redirect_stdout
from pathlib import Path

from setuptools import Command, Distribution, Extension, setup
from setuptools.command.build_ext import build_ext

ROOT = Path(__file__).resolve().parent
compiled = runpy.run_path(str(ROOT / "fusefs" / "compiled.py"))
CHOICE = os.environ.get(compiled["SWITCH"])
# The generated code depends on mypyc's version, so only the series that CI tests is taken.
NEEDS = ["mypy~=2.5.0"]
IN_CHILD = "--compile-into"
MAN_FOLDER = "share/man/man1"


def can_compile() -> bool:
    compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
    probe = [*compiler, "-I", sysconfig.get_path("include"), *["-fsyntax-only", "-xc", "-"]]
    try:
        done = subprocess.run(probe, input=b"#include <Python.h>", capture_output=True)
    except OSError:
        return False
    return not done.returncode


def compile_into(scratch: Path) -> None:
    from mypyc.build import mypycify

    folder = f"fusefs.{compiled['FOLDER']}"
    stamp = compiled["fingerprint"]()
    # Libraries are left untyped, so that the result is the same whatever is installed.
    options = ["--config-file=", "--no-site-packages", "--ignore-missing-imports"]
    options += ["--follow-imports=silent", f"--cache-dir={os.devnull}"]
    sources = [os.path.relpath(compiled["source_of"](name)) for name in compiled["MODULES"]]
    warnings = io.StringIO()
    try:
        with redirect_stdout(warnings):
            extensions = mypycify(
                options + sources,
                opt_level="1",
                debug_level="0",
                target_dir=str(scratch / "c"),
                group_name=f"{folder}.all",
            )
    finally:
        if warnings.getvalue():  # mypyc warns where its code would behave unlike the source.
            sys.exit(warnings.getvalue())
    for extension in extensions[1:]:  # The first holds the code, and these only lead to it.
        extension.name = f"{folder}.{compiled['file_name_of'](extension.name)}"
    command = build_ext(Distribution({"ext_modules": extensions}))
    command.build_lib, command.build_temp = str(scratch), str(scratch / "objects")
    command.parallel = 2
    command.ensure_finalized()
    command.run()
    (scratch / "fusefs" / compiled["FOLDER"] / compiled["STAMP"]).write_text(stamp)


class CompileHotModules(build_ext):
    def run(self) -> None:
        top = ROOT if self.inplace else Path(self.build_lib)
        target = top / "fusefs" / compiled["FOLDER"]
        with tempfile.TemporaryDirectory() as scratch:
            child = [sys.executable, ROOT / "setup.py", IN_CHILD, scratch]
            done = subprocess.run(
                child, cwd=ROOT, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True
            )
            if done.returncode:
                print(done.stdout, file=sys.stderr)
                if CHOICE == "1":
                    sys.exit("fusefs could not be compiled")
                return
            shutil.rmtree(target, ignore_errors=True)  # A running daemon keeps the files it has.
            shutil.copytree(Path(scratch, "fusefs", compiled["FOLDER"]), target)

    def get_outputs(self) -> list[str]:
        return []

    def get_output_mapping(self) -> dict[str, str]:
        return {}


class InstallManPages(Command):
    """It stands for `install_data`, since these are the only data files."""

    user_options = [("install-dir=", "d", "the prefix")]  # noqa: RUF012

    def initialize_options(self) -> None:
        self.install_dir = None

    def finalize_options(self) -> None:
        self.set_undefined_options("install", ("install_data", "install_dir"))

    def run(self) -> None:
        folder = Path(self.install_dir, MAN_FOLDER).resolve()
        folder.mkdir(parents=True, exist_ok=True)
        path = os.pathsep.join(filter(None, (str(ROOT), os.environ.get("PYTHONPATH"))))
        program = [sys.executable, "-B", ROOT / "scripts" / "reference.py"]
        arguments = [folder, self.distribution.get_version()]
        subprocess.run(program + arguments, env=os.environ | {"PYTHONPATH": path}, check=True)

    def get_outputs(self) -> list[str]:
        return [str(page) for page in Path(self.install_dir, MAN_FOLDER).glob("fusefs*.1")]


def set_up(commands: dict[str, type[Command]], **options: object) -> None:
    commands["install_data"] = InstallManPages
    setup(cmdclass=commands, data_files=[(MAN_FOLDER, [])], **options)


if sys.argv[1:2] == [IN_CHILD]:
    compile_into(Path(sys.argv[2]))
elif CHOICE == "1" or (CHOICE != "0" and sys.platform == "linux" and can_compile()):
    set_up(
        {"build_ext": CompileHotModules},
        setup_requires=NEEDS,
        ext_modules=[Extension(f"fusefs.{compiled['FOLDER']}", [])],
    )
else:
    set_up({})
