"""The bundled plants. Each exported name is a function that builds one."""

from typing import TYPE_CHECKING

from sdc.lazy import lazy_exports

if TYPE_CHECKING:
    from plants.wastewater import wastewater_plant as wastewater_plant

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    wastewater_plant="wastewater",
)
