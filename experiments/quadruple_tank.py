"""Two levels held against unmeasured spills. The ranges, disturbances and prices are ours."""

import scipy.stats as st

import sdc
from controllers import MPC
from plants import quadruple_tank_plant


def study(probability: float = 0.99, split_1: float = 0.7, split_2: float = 0.6) -> sdc.Codesign:
    """Size the quadruple tank's lower tanks with its MPC. Splits of 0.43 and 0.34 give an inverse response."""
    spill = sdc.Noise(st.norm(0, 1.0), hold=5, correlation_time=30)
    weight = sdc.Range(1e-2, 1e2, log=True)
    sizes = {"area_1": sdc.Range(5, 400, log=True), "area_2": sdc.Range(5, 400, log=True)}
    return sdc.Codesign(
        quadruple_tank_plant(),
        decisions=sizes | {"split_1": split_1, "split_2": split_2, "level_1": 12.4, "level_2": 12.7},
        controller=MPC(
            sample_time=5,
            horizon=40,
            output_weights={"level_1": weight, "level_2": weight},
            move_weights={"pump_1": 1.0, "pump_2": 1.0},
        ),
        uncertainty={"spill_1": spill, "spill_2": spill, "pump_gain_1": st.norm(3.33, 0.05)},
        measurement_noise={"level_1": st.norm(0, 0.03), "level_2": st.norm(0, 0.03)},
        limits=[sdc.Limit(name, upper=14.0, probability=probability) for name in ("level_1", "level_2")],
        costs={
            "tanks": lambda v: 40 * (v["area_1"] ** 0.6 + v["area_2"] ** 0.6),
            "pumps": lambda v: 60 * (v.highest("pump_1", 0.5) + v.highest("pump_2", 0.5)),
        },
        duration=900,
        step=2.5,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
