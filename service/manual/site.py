"""The manual as pages. docs/index.md lists them, and the reference comes from the code itself."""

import inspect
import json
import posixpath
import re
from collections.abc import Iterator
from functools import cache
from importlib import import_module
from importlib.resources import files
from itertools import pairwise
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markdown_it import MarkdownIt
from markdown_it.token import Token

from service.plant.schema import PlantFile

# The reference pages, in Markdown, from the code itself.

_TYPES = {"string": "text", "number": "number", "integer": "whole number", "boolean": "true or false"}
_LIMITS = {"minimum": "≥", "exclusiveMinimum": ">", "maximum": "≤", "exclusiveMaximum": "<"}


def _pages(commands: object) -> dict[str, str]:
    """`commands` is the command line's own description of itself, which it hands down."""
    return {
        "reference/commands.md": "\n".join(
            ["# Commands\n", *(_commands(commands, "troughwatch") if commands else ["See `troughwatch --help`."])]
        ),
        "reference/plant-file.md": "\n".join(_plant_file()),
        "reference/python.md": "\n".join(_python()),
    }


def _row(*cells: object) -> str:
    return "| " + " | ".join(" ".join(str(cell).split()).replace("|", "\\|") for cell in cells) + " |"


def _commands(command: Any, name: str) -> Iterator[str]:
    for own, member in getattr(command, "commands", {}).items():
        yield from _commands(member, f"{name} {own}")
    if hasattr(command, "commands"):
        return
    yield f"\n## {name}\n\n{inspect.cleandoc(command.help or '')}\n"
    if command.params:
        yield from (_row("Argument", "Meaning", "Default", "Variable"), _row(*["---"] * 4))
    for one in command.params:
        shown = one.opts[0] if one.opts[0].startswith("-") else one.metavar or one.opts[0].upper()
        default = "needed" if one.required else "" if one.default in (None, False) else f"`{one.default}`"
        yield _row(f"`{shown}`", one.help or "", default, f"`{one.envvar}`" if one.envvar else "")


def _plant_file() -> Iterator[str]:
    schema = PlantFile.model_json_schema()
    yield "# Keys of the plant file\n\n[The plant file](../plant-file.md) explains them, with examples."
    for name, table in {"The top of the file": schema, **schema["$defs"]}.items():
        yield f"\n## {name}\n\n{table.get('description', '')}\n"
        yield from (_row("Key", "Value", "Default"), _row(*["---"] * 3))
        for key, value in table["properties"].items():
            usual = value.get("default")
            default = f"`{json.dumps(usual, ensure_ascii=False)}`" if usual and not isinstance(usual, dict) else ""
            yield _row(f"`{key}`", _kind(value), "needed" if key in table.get("required", ()) else default)


def _kind(value: dict[str, Any]) -> str:
    if name := value.get("$ref", "").rpartition("/")[2]:
        return f"table: [{name}](#{name.lower()})"
    if "anyOf" in value:
        return ", or ".join(_kind(one) for one in value["anyOf"] if one.get("type") != "null")
    if "enum" in value:
        return " or ".join(f'`"{one}"`' for one in value["enum"])
    if value.get("type") == "array":
        return f"list of ({_kind(value['items'])})"
    if value.get("type") == "object":
        inner = value.get("additionalProperties") or next(iter(value["patternProperties"].values()))
        return f"by name: {_kind(inner)}"
    limits = (f"{sign} {value[key]:g}" for key, sign in _LIMITS.items() if key in value)
    return " ".join([_TYPES.get(value.get("type", ""), "a value"), *limits])


def _python() -> Iterator[str]:
    yield "# Python API\n\nImport each name from `troughwatch`. [From Python](../python.md) has examples."
    package = import_module("troughwatch")  # to describe it; no code of ours uses it
    public = {name: getattr(package, name) for name in package.__all__}
    for name, thing in sorted(public.items(), key=lambda pair: pair[0].lower()):
        yield f"\n## {name}\n"
        yield from _described(name, thing) if callable(thing) else [f"A `{type(thing).__name__}`."]
        for own, member in vars(thing).items() if inspect.isclass(thing) else ():
            if inspect.isfunction(member) and not own.startswith("_") and member.__doc__:
                yield from _described(f"{name}.{own}", member)


def _described(name: str, thing: Any) -> Iterator[str]:
    if not (inspect.isclass(thing) and issubclass(thing, Exception)):
        signature = str(inspect.signature(thing)).replace("numpy.ndarray[tuple[typing.Any, ...], numpy.dtype", "array[")
        yield f"```\n{name}{re.sub(r'([a-z_]+[.])+(?=[A-Za-z])', '', signature)}\n```\n"
    text = inspect.cleandoc(thing.__doc__ or "")
    yield "" if text.startswith(f"{name}(") else f"{text}\n"


# Markdown into pages. docs/index.md lists them, and so gives the menu.

_IN_A_WHEEL = Path(__file__).with_name("docs")
DOCS = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else Path(__file__).parents[2] / "docs"
_MARKDOWN = MarkdownIt("commonmark", {"html": False}).enable("table")


def _anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@cache
def built(commands: object = None, served: bool = False) -> dict[str, bytes]:
    """Every file of the site, by its path."""
    sources = {path.relative_to(DOCS).as_posix(): path for path in sorted(DOCS.rglob("*")) if path.is_file()}
    texts = {name: path.read_text(encoding="utf-8") for name, path in sources.items() if name.endswith(".md")}
    texts |= _pages(commands)
    templates = Environment(loader=PackageLoader("service.web"), autoescape=True, undefined=StrictUndefined)
    site = {name: path.read_bytes() for name, path in sources.items() if name not in texts}
    index = []
    menu = _menu(texts)
    for name, text in texts.items():
        path = name.removesuffix(".md") + ".html"
        tokens = _linked(_MARKDOWN.parse(text))
        sections = _sections(path, tokens)
        body = _MARKDOWN.renderer.render(tokens, _MARKDOWN.options, {})
        body = re.sub("<(table|pre)>", r'<\1 tabindex="0">', body).replace("<th></th>", "<td></td>")
        root = posixpath.relpath(".", posixpath.dirname(path) or ".")
        page = templates.get_template("manual.html").render(
            title=sections[0]["title"], body=body, root=root, path=path, menu=menu, served=served
        )
        site[path] = page.encode()
        index += sections
    site["sections.js"] = f"const SECTIONS = {json.dumps(index)};".encode()
    for name in ("style.css", "dark.css", "search.js"):
        site[name] = (files("service.web") / "static" / name).read_bytes()
    return site


def _menu(texts: dict[str, str]) -> list[tuple[str, list[tuple[str, str]]]]:
    parts = re.split(r"^## (.*)", texts["index.md"], flags=re.MULTILINE)[1:]
    menu = [
        (title, re.findall(r"^- \[(.*?)\]\((.*?)\.md\)", body, re.MULTILINE))
        for title, body in zip(parts[::2], parts[1::2], strict=True)
    ]
    generated = [
        (text[2:].partition("\n")[0], name.removesuffix(".md"))
        for name, text in texts.items()
        if name.startswith("reference/")
    ]
    return [*menu, ("Reference", generated)]


def _linked(tokens: list[Token]) -> list[Token]:
    for token, following in pairwise(tokens):
        if token.type == "heading_open":
            token.attrSet("id", _anchor(following.content))
        for link in (child for child in token.children or () if child.type == "link_open"):
            link.attrSet("href", re.sub(r"^(?!http)(.*)\.md(?=#|$)", r"\1.html", str(link.attrGet("href"))))
    return tokens


def _sections(path: str, tokens: list[Token]) -> list[dict[str, str]]:
    """What the search looks through."""
    sections: list[dict[str, str]] = []
    for before, token in pairwise(tokens):
        text = "".join(child.content or " " for child in token.children) if token.children else token.content
        if before.type == "heading_open":
            title = f"{sections[0]['title']}: {text}" if sections else text
            sections.append({"title": title, "path": f"{path}#{before.attrGet('id')}", "text": ""})
        elif sections and text:
            sections[-1]["text"] += f"{text} "
    return sections
