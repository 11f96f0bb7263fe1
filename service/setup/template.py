"""Writes a commented plant file."""

import json
import re
from dataclasses import dataclass, field

from ingest.errors import setting_lines

_USUAL_SENSORS_M = {"A": 73.1, "B": 223.3, "C": 393.8, "D": 544.0, "E": 621.2}
_USUAL_COLLECTORS_M = [[0.0, 146.2], [150.2, 296.4], [320.7, 466.9], [471.0, 617.1]]
_EXAMPLES = "replace these from your drawings, and remove this line: until then there are no verdicts and no alerts"
_OF_SUBFIELDS = """\
# One loop's mirrors and receivers. Without [pipe] and sensors_m, the plant gets the heat account alone.
[loop]
aperture_m2 = 3270
receivers_m = 585
"""
_OF_ONE_LOOP = """\
# What differs in one loop:
# [loops.NW07]
# tags = { C = "NW07_TC_NEW" }
# sensors_m = { A = 73.1, B = 223.3, C = 300.0 }

"""
_WEATHER = ("ambient_tag", "wind_tag", "dni_tag")


@dataclass
class Draft:
    """What is known of a plant. The defaults are a field like Andasol III."""

    tag: str = "{loop}_T{sensor}"
    sensors: list[str] = field(default_factory=lambda: list(_USUAL_SENSORS_M))  # none in a log of subfields
    positions_m: dict[str, float] = field(default_factory=dict)  # examples stand in where this is empty
    subfields: dict[str, int | list[str]] = field(default_factory=lambda: dict.fromkeys(("NW", "NE", "SE", "SW"), 38))
    loops: dict[str, dict[str, object]] = field(default_factory=dict)  # the keys of each [loops.NAME]
    collectors_m: list[list[float]] = field(default_factory=list)  # likewise
    fluid: str = "therminol-vp1"
    flow_tags: dict[str, str] = field(default_factory=dict)  # by subfield
    field_flow_tag: str | None = None
    loop_flow_tag: str | None = None
    inlet_tags: dict[str, str] = field(default_factory=dict)
    outlet_tags: dict[str, str] = field(default_factory=dict)
    power_tag: str | None = None
    axis: float | None = None
    focus_tag: str | None = None
    focus: dict[str, object] = field(default_factory=dict)
    weather: dict[str, list[str]] = field(default_factory=dict)  # a tag for each station
    input: dict[str, object] = field(default_factory=dict)
    loops_per_row: int | None = None
    unplaced: list[str] = field(default_factory=list)
    unsure: list[str] = field(default_factory=list)
    heading: str = "# A troughwatch plant file."
    examples: tuple[str, ...] = ("site", "lengths")

    @property
    def members(self) -> dict[str, list[str]]:
        """Each subfield's loops."""
        return {
            name: [f"{name}{n:02}" for n in range(1, loops + 1)] if isinstance(loops, int) else loops
            for name, loops in self.subfields.items()
        }


def example_collectors_m(count: int) -> list[list[float]]:
    even_m = [[round(617.1 * at / count, 1), round(617.1 * (at + 1) / count - 4, 1)] for at in range(count)]
    return _USUAL_COLLECTORS_M if count == len(_USUAL_COLLECTORS_M) else even_m


def example_positions_m(sensors: list[str]) -> dict[str, float]:
    even_m = (round(617.1 * (at + 1) / len(sensors), 1) for at in range(len(sensors)))
    return dict(zip(sensors, _USUAL_SENSORS_M.values() if len(sensors) == 5 else even_m, strict=True))


def _key(name: str) -> str:
    return name if re.fullmatch(r"[A-Za-z0-9_-]+", name) else _toml(name)


def _toml(value: object) -> str:
    if isinstance(value, dict):
        return f"{{ {', '.join(f'{_key(key)} = {_toml(item)}' for key, item in value.items())} }}"
    return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")


def _setting(key: str, value: object, example: str | int) -> str:
    return f"{key} = {_toml(value)}" if value else f"# {key} = {_toml(example)}"


def _of_loops(draft: Draft) -> str:
    focus = "".join(f"{key} = {_toml(value)}\n" for key, value in draft.focus.items())
    return f"""\
[pipe]
inner_diameter_m = 0.066
outer_diameter_m = 0.070
wall_density_kg_m3 = 7900
wall_heat_capacity_j_kg_k = 500

# Positions are metres along the flow. The tag may hold {{loop}}, {{subfield}}, {{number}} and {{sensor}}.
[loop]
tag = {_toml(draft.tag)}
sensors_m = {_toml(draft.positions_m or example_positions_m(draft.sensors))}
collectors_m = {_toml(draft.collectors_m or _USUAL_COLLECTORS_M)}
receiver_length_m = 4.06
# aperture_m2 = 3270  # of one loop, for the heat account
{_setting("flow_tag", draft.loop_flow_tag, "{loop}_FLOW")}  # a meter in every loop
{_setting("focus_tag", draft.focus_tag, "{loop}_SCA{collector}_TRACK")}  # hours out of focus show hydrogen

# What the focus tags' values mean, if not 1 for in focus and 0 for out of it.
[focus]
{focus}# in_focus = ["TRACK"]
# out_of_focus = ["DEFOCUS", "STOW"]
"""


def plant_toml(draft: Draft, name: str = "My plant") -> str:
    doubts = "".join(f"# Check: {' '.join(doubt.split())}\n" for doubt in draft.unsure)
    examples = f"examples = {_toml(draft.examples)}  # {_EXAMPLES}\n" if draft.examples else ""
    own_loops = "".join(
        f"[loops.{_key(loop)}]\n" + "".join(f"{key} = {_toml(value)}\n" for key, value in keys.items()) + "\n"
        for loop, keys in draft.loops.items()
    )
    given = "".join(f"{line}\n" for line in setting_lines(draft.input))
    stations = {key: tags[0] if len(tags) == 1 else tags for key, tags in draft.weather.items()}
    weather = "\n".join(_setting(key, stations.get(key), key.removesuffix("_tag").upper()) for key in _WEATHER)
    row = f"{_setting('loops_per_row', draft.loops_per_row, 19)}  # along the header; shows the first span\n"
    subfields = "\n".join(
        f"[[subfields]]\nname = {_toml(subfield)}\nloops = {_toml(loops)}\n"
        f"{_setting('flow_tag', draft.flow_tags.get(subfield), f'{subfield}_FLOW')}\n"
        f"{_setting('inlet_tag', draft.inlet_tags.get(subfield), f'{subfield}_TIN')}\n"
        f"{_setting('outlet_tag', draft.outlet_tags.get(subfield), f'{subfield}_TOUT')}\n"
        + (row if draft.sensors else "")
        for subfield, loops in draft.subfields.items()
    )
    return f"""\
{draft.heading}
{doubts}{examples}name = {_toml(name)}
timezone = "Europe/Madrid"
latitude = 37.23
longitude = -3.07
{_setting("axis", draft.axis, "east-west")}  # of the rows, if not north-south; or degrees from north toward east
fluid = {_toml(draft.fluid)}  # or syltherm-800, solar-salt and others: see the manual
tube = "ptr70"  # or uvac3 and others; a subfield or a loop may name its own
{_setting("flow_tag", draft.field_flow_tag, "FIELD_FLOW")}  # one meter for the whole field
{_setting("power_tag", draft.power_tag, "GROSS_MW")}  # the turbine's gross power in MW

{_of_loops(draft) if draft.sensors else _OF_SUBFIELDS}
# Each is optional, and may list several stations. The heat account needs the DNI.
[weather]
{weather}

# `loops` is a count (NW01, NW02, ...) or a list of names. A meter narrows the flow's interval from about 11% to 3%.
{subfields}
{own_loops}{_OF_ONE_LOOP if draft.sensors else ""}# Only where the data does not say; a message will name the key.
[input]
{given}# timezone = "UTC"            # of stamps without an offset, if not the plant's; or "+01:00"
# date_order = "dmy"          # or "mdy"
# quality_scheme = "opc_da"   # or wincc, siemens_panel, opc_ua, aveva, ip21, ignition
# stamps = "start"            # of an hourly mean, within its hour; or "middle", "end"
# temperature_unit = "C"      # or "K", "F"
# flow_unit = "kg/s"          # or "kg/h", "t/h", "klb/h", "m3/h", "l/s", "l/min", "gpm"

# How the plant runs by day, for what a fault costs.
[operation]
# inlet_c = 293  # if not the usual ones of the fluid
# outlet_c = 393
hours_per_year = 3000
electric_efficiency = 0.38
# usable_share = 0.4  # of saved heat, the part that becomes steam; the heat account measures it
# washed_loops_per_night = 9

# With prices, each fault also gets money, a payback and advice.
# [prices]
# currency = "EUR"
# electricity_per_mwh = 100   # what one more MWh earns, before any shedding
# receiver = 1200             # one tube, fitted
# loop_drain = 6000           # draining and refilling a loop
# wash = 40                   # of one loop
# valve_trim = 60
# collector_repair = 1500
"""
