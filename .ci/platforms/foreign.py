"""Another platform's Python: conda-forge's build of it, with PyPI's wheels for that platform."""

import os
import shutil
import subprocess
import sys
from abc import ABC, abstractmethod
from pathlib import Path

HERE = Path(__file__).resolve().parent
CHECKOUT = HERE.parents[1]
#: The same as this Python's, so that the platform is all that differs.
VERSION = f"{sys.version_info.major}.{sys.version_info.minor}"
UV = [sys.executable, "-m", "uv", "--quiet"]
FOR_TESTS = ("pytest", "pytest-xdist", "hypothesis", "daqp")


class Foreign(ABC):
    #: Its name for conda-forge and for uv, and what it needs from each beyond Python and sdc's dependencies.
    conda_platform: str
    wheel_platform: str
    conda_packages: tuple[str, ...] = ()
    wheels: tuple[str, ...] = ()
    #: Within the Python's folder.
    site_packages: str

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.prefix = folder / f"python{VERSION}"
        self.packages = self.prefix / self.site_packages

    @abstractmethod
    def python(self) -> list[str]:
        """The command that starts it."""

    @abstractmethod
    def settings(self) -> dict[str, str]:
        """The environment variables that it needs."""

    @abstractmethod
    def install(self, wheel: Path) -> None:
        """Install sdc's wheel, whose dependencies are there."""

    @abstractmethod
    def prepare(self) -> None:
        """Finish a newly made Python."""

    def missing_tools(self) -> list[str]:
        return [] if shutil.which("micromamba") else ["micromamba, which fetches the Python from conda-forge"]

    def emulator_version(self) -> str:
        command = [self.python()[0], "--version"]
        return subprocess.check_output(command, env=self._environment(), text=True).splitlines()[0]

    def set_up(self) -> None:
        finished = self.prefix / ".finished"
        if not finished.exists():
            print(f"Setting up Python {VERSION} for {self.conda_platform} in {self.prefix}")
            self._create()
            self._install_dependencies()
            self.prepare()
            finished.touch()
        else:
            self._install_dependencies()
        self.install(self._build_wheel())

    def supply(self, work: Path) -> None:
        """Make what the tests need from this machine: the figures that test_numbers.py compares with."""
        subprocess.run([sys.executable, "-m", "tests.foreign.evaluation"], cwd=work, check=True)

    def run(self, arguments: list[str], cwd: Path) -> int:
        return self.call([*self.python(), *arguments], cwd)

    def call(self, command: list[str], cwd: Path, check: bool = False) -> int:
        """All three standard streams are pipes, since under Wine Python cannot start with a file for one."""
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
        with subprocess.Popen(command, cwd=cwd, env=self._environment(), **pipes) as process:
            process.stdin.close()
            while printed := process.stdout.read1():
                print(printed.decode(errors="replace"), end="", flush=True)
        if check and process.returncode:
            raise subprocess.CalledProcessError(process.returncode, command)
        return process.returncode

    def install_with_uv(self, *wanted: str | Path) -> None:
        """Unlike pip, uv also reads the dependencies' markers as the other platform would."""
        place = ["--python", sys.executable, "--python-platform", self.wheel_platform, "--target", self.packages]
        subprocess.run([*UV, "pip", "install", "--only-binary", ":all:", *place, *wanted], check=True)

    def _environment(self) -> dict[str, str]:
        inherited = {name: value for name, value in os.environ.items() if not name.startswith(("PYTHON", "PIP_"))}
        return inherited | {"PYTHONUNBUFFERED": "1", "OPENBLAS_NUM_THREADS": "1"} | self.settings()

    def _create(self) -> None:
        shutil.rmtree(self.prefix, ignore_errors=True)
        source = ["--platform", self.conda_platform, "--override-channels", "--channel", "conda-forge"]
        wanted = [f"python={VERSION}", *self.conda_packages]
        subprocess.run(["micromamba", "create", "--yes", "--quiet", "-p", self.prefix, *source, *wanted], check=True)

    def _install_dependencies(self) -> None:
        self.install_with_uv("-r", CHECKOUT / "pyproject.toml", *FOR_TESTS, *self.wheels)

    def _build_wheel(self) -> Path:
        """By way of a source archive, so that nothing comes from an earlier build."""
        built = self.folder / "dist"
        shutil.rmtree(built, ignore_errors=True)
        subprocess.run([*UV, "build", "--python", sys.executable, "--out-dir", built, CHECKOUT], check=True)
        (wheel,) = built.glob("*.whl")
        return wheel
