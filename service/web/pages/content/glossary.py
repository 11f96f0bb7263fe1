"""The terms that the help beside each page explains."""

from service.language.catalogue import N_

TERMS = {
    "receiver": (
        N_("Receiver (HCE)"),
        N_("A steel absorber tube inside a glass envelope, about 4 m long. A vacuum between them keeps the heat in."),
    ),
    "collector": (
        N_("Collector (SCA)"),
        N_("A row of mirrors and receivers with one drive. Collectors and receivers are counted along the flow."),
    ),
    "loop": (
        N_("Loop"),
        N_(
            "Collectors in series, from the cold header to the hot header. The heat transfer fluid (HTF), here "
            "called oil, flows through it."
        ),
    ),
    "span": (
        N_("Span"),
        N_(
            "The part of a loop between two temperature sensors, such as C-D. It is the smallest place that the "
            "nights can name."
        ),
    ),
    "excess": (
        N_("Excess loss"),
        N_(
            "The heat that a span loses beyond an intact one, with the oil at 200 °C. One tube with air in it adds "
            "about 700 W."
        ),
    ),
    "vacuum_loss": (
        N_("Vacuum loss"),
        N_("Several nights show an excess loss that no sensor error explains. Confirm it with an infrared camera."),
    ),
    "watch": (
        N_("Watch"),
        N_("There may be an excess loss, but a sensor or one odd night could look the same. It raises no alert."),
    ),
    "interval": (N_("95% interval"), N_("The figure after ±. The true value lies within it about 95 times in 100.")),
    "hydrogen": (
        N_("Hydrogen and getter"),
        N_(
            "Hydrogen from aged oil passes through the steel into the vacuum. A getter absorbs it while the tube is "
            "cool, so it shows mainly by day."
        ),
    ),
    "payback": (
        N_("Payback"),
        N_("The cost of a repair, divided by what it saves in a year. A loop is drained once for all its tubes."),
    ),
    "survey": (
        N_("Infrared survey"),
        N_("A camera, often on a drone, reads the temperature of each glass envelope. A failed tube has a hot glass."),
    ),
    "transit": (
        N_("Time of flight"),
        N_("The time that a change in temperature takes from one sensor to the next. It gives the mass flow."),
    ),
    "screening": (N_("Screening"), N_("Checks that remove filled, held or clamped values before a night is measured.")),
    "tag": (N_("Tag"), N_("The name of a signal in the control system or the historian.")),
    "plant_file": (N_("Plant file"), N_("A text file that describes the site, the loops, the sensors and the prices.")),
}
