"""What a result must say of control as it is installed, where the runs and the linear model part ways."""

from typing import Any

from sdc.model import sizing
from sdc.simulation.closed_loop import ClosedLoop, TunedLoop
from sdc.studies.session import Session

#: A set point that is this share of its variable's size off the steady value moves the runs away from that.
OFF_STEADY_STATE = 1e-6


def findings(loop: ClosedLoop, candidate: TunedLoop, session: Session) -> dict[str, Any]:
    """Further entries of `details["controller"]`, with the notes and warnings that go with them."""
    model = loop.model
    sticking = [name for name in loop.controller.inputs if sizing.has_play(model, name)]
    play = {name: sizing.play_at(model, name, candidate.point.steady) for name in sticking}
    zones = list(dict.fromkeys(model.variables[zone.column].name for zone in candidate.dead_zones))
    if play:
        session.notes.append(
            f"The backlash and stiction of {_listed(sticking)} act in the runs. The controller's model, the stability "
            "test, the margins and the step responses leave them out, and so show no cycling that they cause."
        )
    if zones:
        session.warn(
            "dead-zone",
            f"The plant rests in a dead zone: its equations do not respond to a small change in {_listed(zones)}. The "
            "runs include that. The controller's model, the stability test and the margins take the slope beyond the "
            "zone, and so show no offset or cycling that it causes. For a valve, input(backlash=) states it directly.",
        )
    _warn_of_unmet_setpoints(candidate, session)
    return {"play": play, "dead_zones": zones}


def _warn_of_unmet_setpoints(candidate: TunedLoop, session: Session) -> None:
    point = candidate.point
    for loop in candidate.law.pairings() if hasattr(candidate.law, "pairings") else ():
        if loop.get("setpoint") is None or not loop["in_control"]:
            continue
        row = point.index[loop["output"]]
        if abs(loop["setpoint"] - point.steady[row]) > OFF_STEADY_STATE * point.scale[row]:
            session.warn(
                "off-set-point",
                f"The loop {loop['name']!r} is in control at the steady state, where {loop['output']!r} is "
                f"{point.steady[row]:.6g} and not at its set point of {loop['setpoint']:.6g}. So the runs leave that "
                "steady state, at which the nominal values, the stability test and the margins are taken. Fix "
                f"{loop['output']!r} at the set point in decisions=, or move the set point. initial='settled' starts "
                "each run where the loop comes to rest.",
            )


def _listed(names: list[str]) -> str:
    return " and ".join(map(repr, names))
