import re
from importlib.resources import files


def test_both_themes_give_every_colour_a_value():
    light, dark = ((files("service.web") / "static" / name).read_text("utf-8") for name in ("style.css", "dark.css"))
    in_light, in_dark = (set(re.findall(r"(--\w+): #[0-9a-f]{3,6};", sheet)) for sheet in (light, dark))
    assert "--note" in in_light
    assert in_light == in_dark
