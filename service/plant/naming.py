"""The plant file's pattern of tags."""

from service.errors import UserError
from service.plant.schema import PlantFile


def tag_pattern(file: PlantFile, subfield: str, loop: str) -> str:
    """Of one loop: only {sensor} is left in it."""
    pattern = (
        file.loop.tag.replace("{loop}", loop)
        .replace("{subfield}", subfield)
        .replace("{number}", loop.removeprefix(subfield))
    )
    if "{" in pattern.replace("{sensor}", ""):
        raise UserError("loop.tag may hold {loop}, {subfield}, {number} and {sensor}, and no other braces.")
    return pattern
