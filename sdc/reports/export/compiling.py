"""Building an FMU's binaries, with whatever C compiler is at hand.

That is the one in the environment variable CC, or else cc, gcc, clang or Zig. Zig, which the package ziglang holds,
also builds for Windows from any other system.
"""

import os
import shlex
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path

FLAGS = ("-std=c99", "-O2", "-shared", "-ffp-contract=off")
#: The FMU calls no library, and Zig takes minutes to build Windows' C runtime.
FOR_WINDOWS = (
    *("-target", "x86_64-windows-gnu", "-nostdlib", "-ffreestanding", "-g0", "-DFMU_WITHOUT_RUNTIME"),
    *("-fno-stack-protector", "-mno-stack-arg-probe", "-fno-sanitize=all"),
)
SUFFIXES = {"win": ".dll", "darwin": ".dylib", "linux": ".so"}
CURE = "Install gcc or clang, or run `pip install ziglang`, and export again. Or have the importing tool compile it."


def binaries(sources: Mapping[str, str], main: str, identifier: str, warnings: list[str]) -> dict[str, bytes]:
    """Each library that could be built from the source `main`, by its path in the FMU."""
    commands = _commands()
    if not commands:
        warnings.append(f"no C compiler was found, so the FMU holds its sources and no binary. {CURE}")
    built = {}
    with tempfile.TemporaryDirectory() as folder:
        for name, text in sources.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        for platform, command in commands.items():
            library = identifier + SUFFIXES[platform[:-2]]
            if failure := _run([*command, *FLAGS, main, "-o", library], Path(folder, library)):
                warnings.append(f"the FMU has no binary for {platform}, since {command[0]} failed: {failure}. {CURE}")
            else:
                built[f"binaries/{platform}/{library}"] = Path(folder, library).read_bytes()
    return built


def compiler() -> list[str] | None:
    """The command that compiles for this machine."""
    if stated := os.environ.get("CC", "").strip():
        return [found] if (found := shutil.which(stated)) else shlex.split(stated, posix=os.name != "nt")
    return next(([found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))), _zig())


def _zig() -> list[str] | None:
    if found := shutil.which("zig"):
        return [found, "cc"]
    spec = find_spec("ziglang")
    found = shutil.which("zig", path=Path(spec.origin).parent) if spec and spec.origin else None
    return [found, "cc"] if found else None


def _commands() -> dict[str, list[str]]:
    """By FMI's name for each platform."""
    system = {"win32": "win", "darwin": "darwin"}.get(sys.platform, "linux")
    commands = {}
    if (zig := _zig()) is not None:
        commands["win64"] = [*zig, *FOR_WINDOWS]
    if (own := compiler()) is not None:
        portable = ["-mcpu=baseline"] if own == zig else []  # Zig would use all that this very processor has
        placed = [] if system == "win" else ["-fPIC"]
        commands.setdefault(f"{system}{64 if sys.maxsize > 2**32 else 32}", [*own, *portable, *placed])
    return commands


def _run(command: list[str], product: Path) -> str | None:
    """Why a command has not made its product, if it has not."""
    try:
        done = subprocess.run(command, cwd=product.parent, capture_output=True, text=True, errors="replace")
    except OSError as error:
        return error.strerror or str(error)
    if done.returncode == 0 and product.is_file():
        return None
    lines = done.stderr.strip().splitlines() or [f"it ended with status {done.returncode}"]
    return next((line for line in lines if "error" in line), lines[-1])
