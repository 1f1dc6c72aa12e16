"""Link each public name to its page, in prose, in docstrings and in examples."""

import re
from typing import Any

from docutils import nodes
from reference import IN_THE_MANUAL, MEMBERS, NAMES
from sphinx.application import Sphinx

ALSO_ARGUMENTS = {"means", "covariances", "project", "validate", "limits", "sf"}
"""Without `gbs.` in front, these may mean something else."""

CALL = re.compile(r"(gbs\.|pennylane_gbs\.)?([\w.]+?)(\(.*\))?")
HIGHLIGHTED = re.compile(
    r'<span class="n">gbs</span>(?:<span class="o">\.</span><span class="n">\w+</span>)+'
)


def targets() -> dict[str, tuple[str, str]]:
    """The page and the anchor for each way to write a name."""
    found = {name: (page, "") for name, page in IN_THE_MANUAL.items()}
    for name in NAMES:
        page, short = f"docs/generated/{name}", name.rpartition(".")[2]
        found[name] = (page, "")
        if short[0].isupper():
            found[short] = (page, "")
        for member in re.findall(r"\w+", MEMBERS.get(short, "")):
            found[f"{short}.{member}"] = (page, f"#pennylane_gbs.{name}.{member}")
            if member.startswith(("from_", "to_")):
                found[member] = found[f"{short}.{member}"]
    return found


TARGETS = targets()


def address(app: Sphinx, here: str, name: str) -> str | None:
    page, anchor = TARGETS.get(name, (here, ""))
    if page == here and not anchor:
        return None
    return app.builder.get_relative_uri(here, page) + anchor


def link_prose(app: Sphinx, doctree: nodes.document, here: str) -> None:
    for literal in list(doctree.findall(nodes.literal)):
        written = CALL.fullmatch(literal.astext())
        if not written or isinstance(literal.parent, nodes.reference | nodes.title):
            continue
        prefix, name, _ = written.groups()
        if not prefix and name in ALSO_ARGUMENTS:
            continue
        if uri := address(app, here, name):
            link = nodes.reference("", "", internal=True, refuri=uri)
            literal.parent.replace(literal, link)
            link.append(literal)


def link_examples(app: Sphinx, here: str, template: str, context: dict, doctree: Any) -> None:
    def linked(written: re.Match) -> str:
        parts = re.findall(r">(\w+)<", written[0])[1:]
        names = (".".join(parts[:length]) for length in range(len(parts), 0, -1))
        uri = address(app, here, next((name for name in names if name in TARGETS), ""))
        return f'<a class="name" href="{uri}">{written[0]}</a>' if uri else written[0]

    if "body" in context:
        context["body"] = HIGHLIGHTED.sub(linked, context["body"])


def setup(app: Sphinx) -> None:
    app.connect("doctree-resolved", link_prose)
    app.connect("html-page-context", link_examples)
