"""Holds the units that a file states against those of the plant file."""

from ingest.errors import NeedsSettingError
from ingest.files.report import FileReport
from ingest.units import ANY_DEGREES, FLOWS, SPEEDS, TEMPERATURES
from service.errors import UserError
from service.plant.loading import Plant


def check_stated_units(report: FileReport, plant: Plant) -> None:
    """Samples are stored in the source's units, so every file must have those of the plant file."""
    given, weather = plant.file.input, plant.file.weather
    meters = [meter.tag for meter in plant.field.meters]
    expected = (
        ("temperature_unit", given.temperature_unit, TEMPERATURES, plant.temperature_tags),
        ("ambient_unit", given.ambient_unit or given.temperature_unit, TEMPERATURES, weather.tags("ambient_tag")),
        ("flow_unit", given.flow_unit, FLOWS, meters),
        ("wind_unit", given.wind_unit, SPEEDS, weather.tags("wind_tag")),
    )
    for key, setting, possible, tags in expected if report.units or report.general_units else ():
        general = report.general_units.intersection(possible)
        for tag in (tag for tag in tags if tag in report.matched):
            stated = report.units.get(tag, general) - {setting.lstrip("°").replace("³", "3"), *ANY_DEGREES}
            if others := stated.intersection(possible):
                raise NeedsSettingError(
                    f"{report.name}: {tag} is in {_shown(min(others))}, and the plant file expects {_shown(setting)}. "
                    f'Set {key} = "{min(others)}", or export in {_shown(setting)} if samples in it are stored already.',
                    {key: min(others)},
                )
            if stated and key == "temperature_unit":  # a row of units may give the whole table's
                raise UserError(
                    f"{report.name}: {tag} is in {min(stated)}, and the plant file expects {_shown(setting)}. "
                    f"Check that it is the right tag, or export it in one of {', '.join(possible)}."
                )


def _shown(unit: str) -> str:
    return f"°{unit}" if unit in ("C", "F") else unit
