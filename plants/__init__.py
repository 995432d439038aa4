"""The bundled plants. Each exported name is a function that builds one."""

from typing import TYPE_CHECKING

from sdc.lazy import lazy_exports

if TYPE_CHECKING:
    from plants.bsm1.flowsheet import bsm1_plant as bsm1_plant
    from plants.co2_capture import co2_capture_plant as co2_capture_plant
    from plants.column_a import column_a_plant as column_a_plant
    from plants.diketene import diketene_plant as diketene_plant
    from plants.evaporator import evaporator_plant as evaporator_plant
    from plants.exothermic_reactor import exothermic_reactor_plant as exothermic_reactor_plant
    from plants.hda.flowsheet import hda_plant as hda_plant
    from plants.quadruple_tank import quadruple_tank_plant as quadruple_tank_plant
    from plants.reactor_exchanger import reactor_exchanger_plant as reactor_exchanger_plant
    from plants.recycle import recycle_plant as recycle_plant
    from plants.surge_drum import surge_drum_plant as surge_drum_plant
    from plants.tennessee_eastman import tennessee_eastman_plant as tennessee_eastman_plant
    from plants.wastewater import wastewater_plant as wastewater_plant
    from plants.wood_berry import wood_berry_plant as wood_berry_plant
else:  # hidden from type checkers, so that they catch a misspelt name
    __all__, __getattr__, __dir__ = lazy_exports(
        __name__,
        bsm1_plant="bsm1.flowsheet",
        co2_capture_plant="co2_capture",
        column_a_plant="column_a",
        diketene_plant="diketene",
        evaporator_plant="evaporator",
        exothermic_reactor_plant="exothermic_reactor",
        hda_plant="hda.flowsheet",
        quadruple_tank_plant="quadruple_tank",
        reactor_exchanger_plant="reactor_exchanger",
        recycle_plant="recycle",
        surge_drum_plant="surge_drum",
        tennessee_eastman_plant="tennessee_eastman",
        wastewater_plant="wastewater",
        wood_berry_plant="wood_berry",
    )
