"""Plants as a process engineer would state them, with capital charges and running costs in k$ a year.

The prices are invented, in usual proportions. Each module's `optimum(shares)` gives the least cost and its design.
"""

from experiments.evidence.gallery.realistic import compressors, diesel, intake, pretreatment, reactor

ENTRIES = {
    "compressors": compressors.ENTRY,
    "pretreatment": pretreatment.ENTRY,
    "diesel": diesel.ENTRY,
    "reactor": reactor.ENTRY,
    "intake": intake.ENTRY,
}
