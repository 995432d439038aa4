"""Running the command line as a user does."""

import subprocess
import sys

from typer.testing import CliRunner

from sdc.cli.main import app

COMMAND = [sys.executable, "-m", "sdc"]


def sdc(*arguments, cwd=None, env=None):
    done = subprocess.run([*COMMAND, *map(str, arguments)], capture_output=True, text=True, cwd=cwd, env=env)
    assert "Traceback" not in done.stderr, done.stderr
    return done


def invoke(*arguments, status=0):
    """The same in this process, which saves starting one."""
    done = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert done.exit_code == status, done.output
    return done
