"""Python for Linux on Arm, under QEMU's emulation of a single process. It can start no other Python."""

import compileall
import os
import re
import shutil
from pathlib import Path

from foreign import VERSION, Foreign

#: Where Arm's C library lies, in QEMU's own variable.
LIBRARIES = Path(os.environ.get("QEMU_LD_PREFIX", "/usr/aarch64-linux-gnu"))
QEMU = shutil.which("qemu-aarch64-static") or shutil.which("qemu-aarch64")


class Arm(Foreign):
    conda_platform = "linux-aarch64"
    wheel_platform = "aarch64-manylinux_2_28"
    site_packages = f"lib/python{VERSION}/site-packages"

    def missing_tools(self) -> list[str]:
        missing = super().missing_tools()
        if QEMU is None:
            missing.append("qemu-aarch64. On Debian: apt-get install qemu-user-static")
        if not (LIBRARIES / "lib" / "ld-linux-aarch64.so.1").exists():
            missing.append(f"Arm's C library, in {LIBRARIES}. On Debian: apt-get install libc6-arm64-cross")
        return missing

    def python(self) -> list[str]:
        """QEMU's default processor authenticates pointers, which is slow to emulate."""
        return [str(QEMU), "-cpu", "neoverse-n1", str(self.prefix / "bin" / "python")]

    def settings(self) -> dict[str, str]:
        return {"QEMU_LD_PREFIX": str(LIBRARIES), "SDC_CACHE": str(self.folder / "cache")}

    def prepare(self) -> None:
        """Bytecode is the same on every processor, and is made far sooner here."""
        compileall.compile_dir(self.packages, rx=re.compile("/tests/"), quiet=2)

    def install(self, wheel: Path) -> None:
        self.install_with_uv("--no-deps", "--reinstall", wheel)
