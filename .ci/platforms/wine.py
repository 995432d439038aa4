"""Windows's Python under Wine, with Microsoft's own C runtime."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

from foreign import HERE, UV, Foreign


class Windows(Foreign):
    conda_platform = "win-64"
    wheel_platform = "x86_64-pc-windows-msvc"
    conda_packages = ("m2w64-gcc",)  # for the tests that compile C
    wheels = ("--extra=control", "--extra=fmi", "jsonschema", "pip")
    site_packages = "Lib/site-packages"

    def missing_tools(self) -> list[str]:
        own = [] if shutil.which("wine") else ["Wine 8 or later. On Debian: apt-get install wine wine64"]
        return [*super().missing_tools(), *own]

    def python(self) -> list[str]:
        return ["wine", str(self.prefix / "python.exe")]

    def settings(self) -> dict[str, str]:
        programs = [self.prefix / folder for folder in ("Scripts", "Library/bin", "Library/mingw-w64/bin")]
        return {
            "WINEPREFIX": str(self.folder / "wine"),
            "WINEDEBUG": "-all",
            # Wine's own C runtime lacks functions that NumPy calls. The others would install .NET, a browser and menus.
            "WINEDLLOVERRIDES": "ucrtbase=n,b;mscoree,mshtml,winemenubuilder.exe=",
            "WINEPATH": ";".join(map(_on_drive_z, programs)),
            "LC_ALL": "C.UTF-8",  # for which Wine's code page is 1252
            "SDC_CACHE": _on_drive_z(self.folder / "cache"),
        }

    def prepare(self) -> None:
        # micromamba puts pip where Linux would look for it, and Wine cannot tell that folder from Lib.
        shutil.rmtree(self.prefix / "lib", ignore_errors=True)
        source = _on_drive_z(HERE / "bcryptprimitives.c")
        self.call(["wine", "gcc", "-shared", source, "-o", "bcryptprimitives.dll"], self.prefix, check=True)

    def install(self, wheel: Path) -> None:
        """With its own pip, which makes sdc.exe."""
        flags = ["--quiet", "--no-index", "--no-deps", "--no-compile", "--force-reinstall"]
        self.call([*self.python(), "-m", "pip", "install", *flags, wheel.name], wheel.parent, check=True)

    def supply(self, work: Path) -> None:
        """Also export FMUs here, with the DLLs that Zig builds for Windows. Zig itself does not run under Wine 8."""
        super().supply(work)
        zig = self.folder / "zig"
        subprocess.run([*UV, "pip", "install", "--python", sys.executable, "--target", zig, "ziglang"], check=True)
        for name in ("mpc", "pid"):
            words = ["export", f"tests/storage/samples/0.2.0/{name}", "--format", "fmu", "--out", f"{name}.fmu"]
            environment = os.environ | {"PYTHONPATH": str(zig)}
            subprocess.run([sys.executable, "-m", "sdc", *words], cwd=work, env=environment, check=True)


def _on_drive_z(path: Path) -> str:
    return "Z:" + str(path).replace("/", "\\")
