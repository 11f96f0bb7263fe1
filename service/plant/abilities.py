"""What a plant's instruments can show and what they cannot, from its plant file alone."""

from collections.abc import Iterator

from heatloss.diagnosis.intact import FEWEST_LOOPS
from heatloss.results import Reason
from heatloss.wording import sentence
from messages import Message
from service.plant.loading import Plant


def abilities(plant: Plant) -> Iterator[str]:
    if plant.subfields:
        yield Message(
            "It can give the heat account of the field and each subfield, with outages, a gain that has fallen and a "
            "loss by night that has risen."
        )
    else:
        yield Message("It cannot give the heat account. That needs the site, a flow meter and dni_tag.")
    if plant.field.loops:
        yield from _of_loops(plant)
    else:
        yield sentence(Reason("subfields_only"))


def _of_loops(plant: Plant) -> Iterator[str]:
    field = plant.field
    weather = plant.file.weather
    if field.from_header.all():
        yield Message(
            "It can name a loop with several failed tubes. It cannot name the place in the loop, and seldom one tube."
        )
    else:
        yield Message(
            "It can name the span of a new fault from one tube on, and of an old fault from about three tubes on."
        )
    if len(field.loops) < FEWEST_LOOPS:
        yield Message(
            "With so few loops, each is compared with its own past and the receiver model: few old faults will show."
        )
    if not all(subfield.loops_per_row for subfield in plant.file.subfields):
        yield Message(
            "Without loops_per_row, it cannot compare the loops' inlets along the header, and sees less there."
        )
    metered = {name for meter in field.meters for name in meter.loops}
    if len(metered) < len(field.loops):
        yield Message("Loops without a flow meter get their flow from the timing alone, with a wider interval.")
    if not (weather.tags("ambient_tag") and weather.tags("wind_tag")):
        yield Message(
            "Without tags for air and wind, the field serves as its own weather station, and fewer old faults show."
        )
    if field.fluid.is_oil and plant.focus_tags and metered:
        yield Message("It can show hydrogen in spans whose collectors are out of focus for a while by day.")
    elif field.fluid.is_oil:
        yield Message(
            "It cannot show most hydrogen, which hides from the nights. That needs focus_tag and a flow meter."
        )
