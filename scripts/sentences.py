"""Finds the messages about files, sources and lab data. The packages that write them know no language."""

import ast
import re
from collections.abc import Iterator
from itertools import count
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
FOLDERS = (
    *("ingest", "heatloss/lab", "heatloss/receiver", "tof/media"),
    *(f"service/{name}" for name in ("analysis", "lab", "plant", "running", "setup", "storage", "survey", "web/pages")),
)
ONLY_IN_A_TERMINAL = ("replay.py", "template.py", "backfill.py", "backup.py", "tokens.py", "batch.py", "workers.py")
NO_MESSAGES = ("names.py", "left_out.py")  # words to look for in headers; and a table that is taken whole
NOT_FOR_PAGES = re.compile(r"log\.|logging\.|re\.|N?_n?$|Field$")  # the last two mark their messages themselves
CODE = re.compile(
    r"\b(SELECT|INSERT|UPDATE|DELETE|CREATE|WHERE)\b|[{}|\n]|^(--|#) |^(\w+, ){4}|^PI Web API$|^Number of V"
)
FEWEST_WORDS = 3


def _texts(node: ast.AST) -> Iterator[ast.Constant | ast.JoinedStr]:
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):  # a docstring
        return
    if isinstance(node, ast.Call) and NOT_FOR_PAGES.match(ast.unparse(node.func)):
        return
    if isinstance(node, ast.JoinedStr) or (isinstance(node, ast.Constant) and isinstance(node.value, str)):
        yield node
    for child in ast.iter_child_nodes(node):
        if not (isinstance(node, ast.JoinedStr) and isinstance(child, ast.Constant)):
            yield from _texts(child)


def _template(node: ast.Constant | ast.JoinedStr) -> str | None:
    """A formatted number becomes a field `n1`, `n2`…, and anything else `text1`, `text2`…"""
    parts, numbers = node.values if isinstance(node, ast.JoinedStr) else [node], count(1)
    words = " ".join(str(part.value) for part in parts if isinstance(part, ast.Constant))
    if len(re.findall(r"(?:^| )[A-Za-z']+(?=[ .,:;?]|$)", words)) < FEWEST_WORDS or CODE.search(words):
        return None

    def written(part: ast.expr) -> str:
        if isinstance(part, ast.Constant):
            return str(part.value)
        spec = ast.unparse(part.format_spec) if isinstance(part, ast.FormattedValue) and part.format_spec else ""
        return f"{{{'n' if re.search(r'[,fg%].$', spec) else 'text'}{next(numbers)}}}"

    return "".join(map(written, parts)).strip(" ;")


def sentences() -> Iterator[str]:
    for path in sorted(path for folder in FOLDERS for path in (ROOT / folder).rglob("*.py")):
        if path.name not in ONLY_IN_A_TERMINAL + NO_MESSAGES:
            yield from filter(None, map(_template, _texts(ast.parse(path.read_text(encoding="utf-8")))))
