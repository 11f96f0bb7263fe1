"""Markdown into pages. docs/index.md lists them, and so gives the menu."""

import json
import posixpath
import re
from functools import cache
from importlib.resources import files
from itertools import pairwise
from pathlib import Path

from jinja2 import Environment, PackageLoader, StrictUndefined
from markdown_it import MarkdownIt
from markdown_it.token import Token

from service.manual import reference

_IN_A_WHEEL = Path(__file__).with_name("docs")
DOCS = _IN_A_WHEEL if _IN_A_WHEEL.is_dir() else Path(__file__).parents[2] / "docs"
_MARKDOWN = MarkdownIt("commonmark", {"html": False}).enable("table")


def anchor(heading: str) -> str:
    return re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-")


@cache
def built(commands: object = None, served: bool = False) -> dict[str, bytes]:
    """Every file of the site, by its path."""
    sources = {path.relative_to(DOCS).as_posix(): path for path in sorted(DOCS.rglob("*")) if path.is_file()}
    texts = {name: path.read_text(encoding="utf-8") for name, path in sources.items() if name.endswith(".md")}
    texts |= reference.pages(commands)
    templates = Environment(loader=PackageLoader("service.web"), autoescape=True, undefined=StrictUndefined)
    site, index, menu = (
        {name: path.read_bytes() for name, path in sources.items() if name not in texts},
        [],
        _menu(texts),
    )
    for name, text in texts.items():
        path, tokens = name.removesuffix(".md") + ".html", _linked(_MARKDOWN.parse(text))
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
            token.attrSet("id", anchor(following.content))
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
