"""Controllers for `sdc.Codesign`."""

from typing import TYPE_CHECKING

from sdc.lazy import lazy_exports

if TYPE_CHECKING:
    from controllers.mpc.settings import MPC as MPC
    from controllers.nmpc.settings import NMPC as NMPC
    from controllers.pairing import pairings as pairings
    from controllers.pi.loop import Loop as Loop
    from controllers.pi.settings import PI as PI
    from controllers.pi.settings import PID as PID
else:  # hidden from type checkers, so that they catch a misspelt name
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        Loop="pi.loop",
        MPC="mpc.settings",
        NMPC="nmpc.settings",
        PI="pi.settings",
        PID="pi.settings",
        pairings="pairing",
    )
