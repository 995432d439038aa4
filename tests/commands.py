"""Running the command line as a user does."""

import subprocess
import sys

COMMAND = [sys.executable, "-m", "sdc"]


def sdc(*arguments, cwd=None, env=None):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, env=env)
    assert "Traceback" not in done.stderr, done.stderr
    return done
