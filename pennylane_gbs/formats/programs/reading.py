"""Read a program from any of the forms in which people have one."""

import os
import re
import sys
from pathlib import Path
from typing import Any

from ..files.text import read_text
from .blackbird_text import from_blackbird, read_blackbird
from .faults import at
from .optics import Optics
from .script import Script
from .sf_objects import from_sf_program
from .xir_text import from_xir, read_xir


def read_program(source: Any) -> Optics:
    """`source` is left as it is."""
    return Optics(_script(source))


def _script(source: Any) -> Script:
    if _is(source, "strawberryfields", "Program"):
        return from_sf_program(source)
    if _is(source, "blackbird", "BlackbirdProgram") or _is(source, "xir", "Program"):
        with at(lambda: "program cannot be read"):
            return from_xir(source) if _is(source, "xir", "Program") else from_blackbird(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(
            "program must be an sf.Program, or Blackbird or XIR as a path or as text, but got a "
            f"{type(source).__name__}."
        )
    if isinstance(source, str) and _is_text(source):
        origin, text, folder = "program", source.lstrip("\ufeff"), Path.cwd()
    else:
        origin, folder = os.fspath(source), Path(source).expanduser().parent
        text = read_text(Path(source))
    code = re.sub(r"(#|//).*", "", text)
    if all(re.search(rf"(?m)^[ \t]*{word}\s+\w", code) for word in ("name", "version")):
        return read_blackbird(text, origin, folder)
    if ";" in code or origin.endswith(".xir"):
        return read_xir(text, origin)
    raise ValueError(
        f"{origin} is not a Blackbird program, since it lacks the lines 'name' and 'version', nor "
        "XIR, whose statements end in ';'."
    )


def _is_text(source: str) -> bool:
    """Whether this is a program itself, and not the path of one."""
    has_statements = re.search(r"[\n\r]|\|.*;", source)
    return bool(has_statements) or ("|" in source and not os.path.exists(source))


def _is(value: Any, module: str, name: str) -> bool:
    """`isinstance`, without importing the module."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))
