"""The acetoacetylation of pyrrole with diketene in a semi-batch reactor, after Loeblein, Perkins, Srinivasan and
Bonvin (1997).

Minutes, litres and moles. docs/plants/diketene.md gives the reactions and the readings of the paper.
"""

import sdc

OLIGOMERISATION = 0.028  # 1/min
DEGRADATION = 0.003  # L/(mol min)
FEED_CONCENTRATION = 5.82  # mol/L of diketene
CHARGE = 1.0  # L, the volume at which the catalyst is undiluted


def diketene_plant() -> sdc.Plant:
    """The reactor, with the input `feed` and the rate constants `acetoacetylation` and `dimerisation`.

    Each state's guess is its value in the first charge. Concentrations are in mol/L, and the feed in L/min.

    >>> diketene_plant().name
    'diketene reactor'
    """
    plant = sdc.Plant("diketene reactor", time_unit="min")
    acetoacetylation = plant.parameter("acetoacetylation", 0.053, unit="L/(mol min)")
    dimerisation = plant.parameter("dimerisation", 0.128, unit="L/(mol min)")

    diketene = plant.state("diketene", guess=0.09, unit="mol/L")
    pyrrole = plant.state("pyrrole", guess=0.72, unit="mol/L")
    product = plant.state("product", guess=0.10, unit="mol/L")
    byproduct = plant.state("byproduct", guess=0.02, unit="mol/L")
    volume = plant.state("volume", guess=CHARGE, unit="L")

    feed = plant.input("feed", bounds=(0, None), guess=1e-3, unit="L/min")

    catalyst = CHARGE / volume
    formation = acetoacetylation * catalyst * pyrrole * diketene
    dimerising = dimerisation * catalyst * diketene**2
    oligomerising = OLIGOMERISATION * diketene
    degrading = DEGRADATION * catalyst * product * diketene
    dilution = feed / volume

    consumption = formation + 2 * dimerising + oligomerising + degrading
    plant.ode(diketene, dilution * (FEED_CONCENTRATION - diketene) - consumption)
    plant.ode(pyrrole, -formation - dilution * pyrrole)
    plant.ode(product, formation - degrading - dilution * product)
    plant.ode(byproduct, dimerising - dilution * byproduct)
    plant.ode(volume, feed)

    plant.output("product_amount", product * volume, unit="mol")
    return plant
