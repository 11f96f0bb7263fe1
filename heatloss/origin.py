"""Where a constant comes from. Each stage keeps its constants in one record, whose fields have these types."""

from typing import Annotated

Measured = Annotated[float, "measured or published; the comment gives the source"]
Assumed = Annotated[float, "an engineer's estimate, or a choice"]
Tuned = Annotated[float, "tuned on simulation"]
