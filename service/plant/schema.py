"""The keys of the plant file."""

import re
from datetime import date
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from heatloss.pricing import Operation, Prices
from heatloss.receiver import Tube
from ingest.settings import BrokenRows, ColumnRole, Compression, DateOrder, Scheme, Stamps
from service.messages.language import Language
from service.plant.sun import Axis
from tof.field import Loop

Name = Annotated[str, Field(min_length=1, max_length=200, pattern=r"^\S(.*\S)?$")]
Positive = Annotated[float, Field(gt=0)]
Diameter = Annotated[float, Field(gt=0, lt=2)]
Stretch = Annotated[list[float], Field(min_length=2, max_length=2)]
TemperatureUnit = Literal["C", "K", "F", "°C", "°F"]
SurveyRole = Literal["subfield", "loop", "collector", "receiver", "glass", "class", "date", "unused"]
FlowUnit = Literal["kg/s", "kg/h", "t/h", "klb/h", "m3/h", "m³/h", "l/s", "l/min", "gpm"]
MOST_LOOPS, MOST_SENSORS = 5000, 33
SensorPositions = Annotated[dict[Name, float], Field(min_length=1, max_length=MOST_SENSORS)]
Count = Annotated[int, Field(ge=1)]
Tags = Name | Annotated[list[Name], Field(min_length=1)]


class Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True, allow_inf_nan=False, frozen=True)


class FluidTable(Section):
    name: Name = "own table"
    temperature_c: list[float]
    density_kg_m3: list[float]
    heat_capacity_j_kg_k: list[float]


class PipeSection(Section):
    inner_diameter_m: Diameter
    outer_diameter_m: Diameter
    wall_density_kg_m3: Annotated[float, Field(gt=100)]
    wall_heat_capacity_j_kg_k: Annotated[float, Field(gt=10)]
    extra_steel_percent: Annotated[float, Field(ge=0, le=500)] = 0.0


class LoopSection(Section):
    tag: Name = "{loop}_T{sensor}"
    flow_tag: Name | None = None
    focus_tag: Name | None = None
    sensors_m: SensorPositions | None = None  # without it, the plant gets the heat account alone
    aperture_m2: Positive | None = None
    receivers_m: Positive | None = None
    collectors_m: list[Stretch] = []
    receiver_length_m: Annotated[float, Field(gt=0.1)] = Loop.receiver_length_m


class Build(Section):
    """What a subfield or one loop may have of its own."""

    sensors_m: SensorPositions | None = None
    collectors_m: list[Stretch] | None = None
    pipe: PipeSection | None = None
    tube: Name | None = None
    flow_tag: Name | None = None
    formerly: Name | list[Name] = []


class OneLoop(Build):
    tags: dict[Name, Name] = {}
    focus_tags: list[Name] | None = None


class TubeTable(Section):
    absorber_inner_m: Diameter
    absorber_outer_m: Diameter
    glass_inner_m: Diameter
    glass_outer_m: Diameter
    coating_emittance: list[float]
    glass_emittance: float = Tube.glass_emittance

    def build(self) -> Tube:
        diameters_m = (self.absorber_inner_m, self.absorber_outer_m, self.glass_inner_m, self.glass_outer_m)
        return Tube(*diameters_m, tuple(self.coating_emittance), self.glass_emittance)


class Subfield(Build):
    name: Name
    loops: Annotated[int, Field(ge=1, le=MOST_LOOPS)] | Annotated[list[Name], Field(min_length=1)]
    inlet_tag: Name | None = None
    outlet_tag: Name | None = None
    loops_per_row: Count | Annotated[list[Count], Field(min_length=1)] | None = None
    map_place: Annotated[list[Annotated[int, Field(ge=1, le=20)]], Field(min_length=2, max_length=2)] | None = None


class Weather(Section):
    """Each is one tag, or a list with one for each station."""

    ambient_tag: Tags | None = None
    wind_tag: Tags | None = None
    dni_tag: Tags | None = None

    def tags(self, key: str) -> list[str]:
        given: str | list[str] | None = getattr(self, key)
        return [given] if isinstance(given, str) else given or []


class Focus(Section):
    """What the values of the focus tags mean."""

    kind: Literal["state", "angle"] = "state"
    in_focus: list[float | Name] = [1.0]
    out_of_focus: list[float | Name] = [0.0]
    noon_angle_deg: float = 90.0  # where a collector points straight up
    angle_grows: Literal["west", "east"] = "west"  # south and north, for rows from east to west
    counts_from: Literal["inlet", "outlet"] = "inlet"  # of {collector} in loop.focus_tag
    stow_tag: Name | None = None
    stowed: list[float | Name] = [1.0]


class TimeOffset(Section):
    """`minutes` are added to the stamps of these tags, in the nights from `since` to `until`."""

    tags: Tags
    minutes: Annotated[float, Field(ge=-720, le=720)]
    since: date = date.min
    until: date = date.max

    def covers(self, tag: str) -> bool:
        """In a pattern, * stands for any text."""
        patterns = [self.tags] if isinstance(self.tags, str) else self.tags
        return any(re.fullmatch(".*".join(map(re.escape, one.split("*"))), tag, re.IGNORECASE) for one in patterns)


class Input(Section):
    timezone: str | None = None
    date_order: DateOrder | None = None
    time_format: Name | None = None
    encoding: Name | None = None
    columns: dict[Name, ColumnRole] = {}
    keep_rows: dict[Name, str] = {}
    broken_rows: BrokenRows | None = None
    good_words: list[str] = []
    bad_words: list[str] = []
    bad_values: list[float] = []
    decimal_mark: Literal[".", ","] | None = None
    quality_scheme: Scheme | None = None
    sample_interval_s: Annotated[float, Field(ge=0.01, le=60)] | None = None
    compression: Compression = "auto"
    longest_gap_s: Positive | None = None
    temperature_unit: TemperatureUnit = "C"
    ambient_unit: TemperatureUnit | None = None
    flow_unit: FlowUnit = "kg/s"
    wind_unit: Literal["m/s", "km/h", "mph"] = "m/s"
    flow_meter_u95_percent: Annotated[float, Field(gt=0, le=20)] = 1.5
    stamps: Stamps = "start"
    time_offsets: list[TimeOffset] = []


class OperationSection(Section):
    inlet_c: Annotated[float, Field(ge=50, le=650)] | None = None  # the fluid's usual ones, unless given
    outlet_c: Annotated[float, Field(ge=50, le=650)] | None = None
    hours_per_year: Annotated[float, Field(ge=1, le=8784)] = Operation.hours_per_year
    electric_efficiency: Annotated[float, Field(ge=0.01, le=1)] = Operation.electric_efficiency
    usable_share: Annotated[float, Field(gt=0, le=1)] | None = None
    washed_loops_per_night: Count | None = None


class PricesSection(Section):
    electricity_per_mwh: Positive
    receiver: Annotated[float, Field(ge=0)]
    loop_drain: Annotated[float, Field(ge=0)]
    argon: Annotated[float, Field(ge=0)] | None = None
    wash: Annotated[float, Field(ge=0)] | None = None
    valve_trim: Annotated[float, Field(ge=0)] | None = None
    collector_repair: Annotated[float, Field(ge=0)] | None = None
    currency: Name = Prices.currency
    longest_payback_years: Positive = Prices.longest_payback_years


class ServiceSection(Section):
    settle_s: Annotated[float, Field(ge=0)] = 60.0
    retention_days: Annotated[int, Field(ge=2)] | None = None
    no_data_hours: Positive = 26.0
    trouble_minutes: Annotated[float, Field(ge=0)] = 15.0
    language: Language = "en"  # of the alerts that are sent


class SurveySection(Section):
    columns: dict[Name, SurveyRole] = {}
    failed_classes: list[str] = []
    sound_classes: list[str] = []
    unseen_classes: list[str] = []


class Locations(Section):
    """Functional locations, as the maintenance system names them. A row of the table wins over a pattern."""

    loop: Name | None = None
    collector: Name | None = None
    table: Name | None = None


class PlantFile(Section):
    examples: list[Literal["site", "lengths"]] = []  # what a draft does not know yet
    name: Name
    timezone: str | None = None
    latitude: Annotated[float, Field(ge=-66, le=66)] | None = None
    longitude: Annotated[float, Field(ge=-180, le=180)] | None = None
    axis: Axis | Annotated[float, Field(ge=-180, le=360)] = "north-south"  # of the rows; degrees from north to east
    fluid: str | FluidTable
    tube: str | TubeTable = "ptr70"
    tubes: dict[Name, str | TubeTable] = {}
    flow_tag: Name | None = None
    power_tag: Name | None = None
    pipe: PipeSection | None = None
    loop: LoopSection
    loops: dict[str, OneLoop] = {}
    subfields: Annotated[list[Subfield], Field(min_length=1)]
    weather: Weather = Weather()
    focus: Focus = Focus()
    input: Input = Input()
    operation: OperationSection = OperationSection()
    prices: PricesSection | None = None
    service: ServiceSection = ServiceSection()
    survey: SurveySection = SurveySection()
    locations: Locations = Locations()
