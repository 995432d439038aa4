"""A reactor run at a temperature that only its controller can hold. The ranges, disturbances and prices are ours."""

import scipy.stats as st

import sdc
from controllers import MPC
from plants import exothermic_reactor_plant


def study(probability: float = 0.99, feed_temperature_sd: float = 2.0) -> sdc.Codesign:
    """Size an exothermic reactor and its cooling with the MPC that keeps it from running away."""
    return sdc.Codesign(
        exothermic_reactor_plant(),
        decisions={
            "volume": sdc.Range(50, 300),
            "cooling": sdc.Range(2e4, 2e5, log=True),
            "temperature": sdc.Range(340, 360),
        },
        controller=MPC(
            sample_time=0.05,
            horizon=20,
            output_weights={"temperature": sdc.Range(1e-2, 1e2, log=True)},
            move_weights={"coolant": 1.0},
        ),
        uncertainty={
            "feed_temperature": sdc.Noise(st.norm(350, feed_temperature_sd), hold=0.25, correlation_time=1.0),
            "feed_concentration": sdc.Noise(st.norm(1, 0.01), hold=0.25, correlation_time=1.0),
        },
        measurement_noise={"temperature": st.norm(0, 0.05)},
        limits=[
            sdc.Limit("temperature", upper=358, probability=probability),
            sdc.Limit("concentration", upper=0.45, probability=probability),
        ],
        costs={
            "vessel": lambda v: 300 * v["volume"] ** 0.6,
            "exchanger": lambda v: 5 * v["cooling"] ** 0.6,
            "refrigeration": lambda v: 40 * (350 - v.lowest("coolant", 0.5)),
        },
        duration=20,
        step=0.025,
    )


if __name__ == "__main__":
    print(study().run(progress=True))
