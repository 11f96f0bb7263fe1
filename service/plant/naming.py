"""The plant file's pattern of tags."""

from service.errors import UserError
from service.plant.schema import PlantFile


def tag_pattern(file: PlantFile, subfield: str, loop: str, key: str = "tag", last: str = "{sensor}") -> str:
    """One of the patterns under [loop], for one loop: only `last` is left in it."""
    pattern = (
        str(getattr(file.loop, key))
        .replace("{loop}", loop)
        .replace("{subfield}", subfield)
        .replace("{number}", loop.removeprefix(subfield))
    )
    if "{" in pattern.replace(last, ""):
        raise UserError(
            f"loop.{key} may hold {{loop}}, {{subfield}}, {{number}}{f' and {last}' * bool(last)}, and no other braces."
        )
    return pattern
