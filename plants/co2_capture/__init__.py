"""A pilot plant that captures CO2 with aqueous MEA. docs/plants/co2-capture.md gives its sources and assumptions."""

from plants.co2_capture.flowsheet import co2_capture_plant

__all__ = ["co2_capture_plant"]
