"""The progress bar, on standard error."""

import time

from rich import progress as bars
from rich.console import Console

from sdc.progress import Progress
from sdc.reports.formatting import printable

REFRESH_INTERVAL = 0.25  # seconds between drawings of the bar
LINE_INTERVAL = 10.0  # seconds between lines where there is no terminal


class TerminalProgress(Progress):
    """A bar in a terminal or notebook, and a line now and then in a log."""

    def __init__(self) -> None:
        self._console = Console(stderr=True, markup=False, highlight=False, emoji=False, soft_wrap=True)
        self._live = self._console.is_terminal or self._console.is_jupyter
        self._bar = bars.Progress(
            bars.TextColumn("{task.description}", markup=False),
            bars.BarColumn(20),
            bars.TaskProgressColumn(),
            bars.TextColumn("{task.fields[note]}", markup=False),
            bars.TimeRemainingColumn(compact=True),
            console=self._console,
            transient=True,
            auto_refresh=False,  # its thread would keep the workers from being forked
            redirect_stdout=False,
            disable=not self._live,
        )
        self._task = self._bar.add_task("Starting", total=None, note="")
        self._last_line = time.monotonic()
        self._last_drawn = -REFRESH_INTERVAL
        self._title = ""
        #: In planned seconds: the whole run, the stages that have ended, and each unit of the present one.
        self._whole: float | None = None
        self._past = 0.0
        self._each = 0.0
        self._done = 0
        self._bar.start()

    def expect(self, seconds: float) -> None:
        self._end_stage()
        self._whole = self._past + seconds
        self._bar.update(self._task, total=self._whole, completed=self._past)

    def stage(self, title: str, total: int | None = None, seconds: float = 0.0) -> None:
        title = printable(title)
        self._end_stage()
        self._each = seconds / total if total else 0.0
        if self._whole is None:
            self._bar.remove_task(self._task)
            self._task = self._bar.add_task(title, total=total, note="")
        else:
            self._bar.update(self._task, description=title, note="")
        if title != self._title and self._live:
            self._bar.refresh()
        elif title != self._title:
            self.message(f"{title}...")
        self._title = title

    def _end_stage(self) -> None:
        self._past += self._done * self._each
        self._done = 0

    def advance(self, done: int, note: str = "") -> None:
        self._done = done
        note = printable(note)
        if self._whole is None:
            self._bar.update(self._task, completed=done, note=note)
        else:
            completed = self._past + done * self._each
            self._whole = max(self._whole, 1.01 * completed)  # a run that outlasts its plan is not shown as finished
            self._bar.update(self._task, total=self._whole, completed=completed, note=note)
        if self._live and time.monotonic() - self._last_drawn > REFRESH_INTERVAL:
            self._last_drawn = time.monotonic()
            self._bar.refresh()
        if not self._live and time.monotonic() - self._last_line > LINE_INTERVAL:
            task = self._bar.tasks[0]
            left = "" if task.time_remaining is None else f"{task.time_remaining:.0f} s left"
            self.message("  " + ", ".join(filter(None, [f"{task.percentage:.0f} %", note, left])))

    def message(self, text: str) -> None:
        self._last_line = time.monotonic()
        self._console.print("\n".join(map(printable, text.split("\n"))))

    def close(self) -> None:
        if self._live:
            self._bar.stop()
