"""What a running study tells whoever watches it."""


class Progress:
    """Hears everything and shows nothing. The terminal's progress bar overrides it."""

    def stage(self, title: str, total: int | None = None, seconds: float = 0.0) -> None:
        """A stage of `total` units of work begins. All of them together are planned to take so many `seconds`."""

    def expect(self, seconds: float) -> None:
        """The stages still to come are planned to take so long. From now on, the progress is that of the whole run."""

    def advance(self, done: int, note: str = "") -> None:
        """`done` units of the present stage are complete."""

    def message(self, text: str) -> None:
        """Something that the user should know now."""

    def close(self) -> None:
        """The study has ended."""
