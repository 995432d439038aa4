"""The Tennessee Eastman plant of Downs and Vogel (1993). docs/plants/tennessee-eastman.md lists its variables."""

from plants.tennessee_eastman.flowsheet import tennessee_eastman_plant

__all__ = ["tennessee_eastman_plant"]
