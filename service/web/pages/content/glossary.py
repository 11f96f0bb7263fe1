"""The terms that the help beside each page explains."""

from messages import Message

TERMS = {
    "receiver": (
        Message("Receiver (HCE)"),
        Message(
            "A steel absorber tube inside a glass envelope, about 4 m long. A vacuum between them keeps the heat in."
        ),
    ),
    "collector": (
        Message("Collector (SCA)"),
        Message("A row of mirrors and receivers with one drive. Collectors and receivers are counted along the flow."),
    ),
    "loop": (
        Message("Loop"),
        Message(
            "Collectors in series, from the cold header to the hot header. The heat transfer fluid (HTF), here "
            "called oil, flows through it."
        ),
    ),
    "span": (
        Message("Span"),
        Message(
            "The part of a loop between two temperature sensors, such as C-D. It is the smallest place that the "
            "nights can name."
        ),
    ),
    "excess": (
        Message("Excess loss"),
        Message(
            "The heat that a span loses beyond an intact one, with the oil at 200 °C. One tube with air in it adds "
            "about 700 W."
        ),
    ),
    "vacuum_loss": (
        Message("Vacuum loss"),
        Message(
            "Several nights show an excess loss that no sensor error explains. Confirm it with an infrared camera."
        ),
    ),
    "watch": (
        Message("Watch"),
        Message("There may be an excess loss, but a sensor or one odd night could look the same. It raises no alert."),
    ),
    "interval": (
        Message("95% interval"),
        Message("The figure after ±. The true value lies within it about 95 times in 100."),
    ),
    "hydrogen": (
        Message("Hydrogen and getter"),
        Message(
            "Hydrogen from aged oil passes through the steel into the vacuum. A getter absorbs it while the tube is "
            "cool, so it shows mainly by day."
        ),
    ),
    "payback": (
        Message("Payback"),
        Message("The cost of a repair, divided by what it saves in a year. A loop is drained once for all its tubes."),
    ),
    "survey": (
        Message("Infrared survey"),
        Message(
            "A camera, often on a drone, reads the temperature of each glass envelope. A failed tube has a hot glass."
        ),
    ),
    "transit": (
        Message("Time of flight"),
        Message("The time that a change in temperature takes from one sensor to the next. It gives the mass flow."),
    ),
    "screening": (
        Message("Screening"),
        Message("Checks that remove filled, held or clamped values before a night is measured."),
    ),
    "tag": (Message("Tag"), Message("The name of a signal in the control system or the historian.")),
    "plant_file": (
        Message("Plant file"),
        Message("A text file that describes the site, the loops, the sensors and the prices."),
    ),
}
