"""One equilibrium stage that separates two isomers by extraction, after Pinto (1998), example 2.

Amounts are per kg of the feed's own solvent. docs/plants/extractor.md lists the corrections to the paper.
"""

import sdc


def extractor_plant() -> sdc.Plant:
    """The stage, with the `solvent_ratio`, the feed fractions and the partition coefficients `k_a` and `k_b`."""
    plant = sdc.Plant("extractor")
    solvent_ratio = plant.parameter("solvent_ratio", 1.0, unit="kg/kg")
    isomers = plant.parameter("isomers", 0.1, unit="kg/kg")
    feed_a = plant.parameter("feed_a", 0.05, unit="kg/kg")
    feed_b = plant.output("feed_b", isomers - feed_a, unit="kg/kg")

    for isomer, feed, nominal in (("a", feed_a, 0.1), ("b", feed_b, 3.0)):
        partition = plant.parameter(f"k_{isomer}", nominal)
        raffinate = plant.output(f"raffinate_{isomer}", feed / (1 + partition * solvent_ratio), unit="kg/kg")
        plant.output(f"extract_{isomer}", partition * raffinate, unit="kg/kg")
    return plant
