"""A surge drum with pump trips, sized for an overflow once in a hundred years. The upsets and prices are ours."""

import scipy.stats as st

import sdc
from controllers import PID, Loop
from plants import surge_drum_plant

YEAR = 8760  # h


def study(years: float = 100.0, trips: float = 12.0) -> sdc.Codesign:
    """Choose a drum's volume, its spare pump and its level control, for an overflow once in so many `years`.

    `trips` are those of the main pump in a year.
    """
    return sdc.Codesign(
        surge_drum_plant(),
        decisions={"volume": sdc.Range(20, 400, log=True), "spare": sdc.Range(0, 32), "level": 0.3},
        controller=PID([Loop("outflow", "level", gain=sdc.Range(5, 150, log=True))], sample_time=0.5),
        uncertainty={
            "feed": sdc.Noise(st.norm(40, 3), hold=0.5, correlation_time=1),
            "tripped": sdc.Events(rate=trips / YEAR, duration=st.gamma(2, scale=0.5)),
        },
        limits=[sdc.Limit("level", upper=1, once_in=years * YEAR)],
        costs={
            "drum": lambda v: 2000 * v["volume"] ** 0.6,
            "spare pump": lambda v: 8000 * (v["spare"] / 20) ** 2,
            "upsets downstream": lambda v: 2000 * v.std("outflow"),
        },
        unit="$/y",
        duration=96,
        warm_up=24,
        step=0.5,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
