"""A Sphinx directive that documents every module that declares a method."""

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective

from qlib.registry import DECLARATIONS


class MethodReference(SphinxDirective):
    """Lists the solvers' modules under the names of their methods."""

    def run(self) -> list[nodes.Node]:
        """Return the parsed reference."""
        lines, seen = [], set()
        for name, module in sorted({(d.name, d.solver.__module__) for d in DECLARATIONS}):
            if module not in seen:
                seen.add(module)
                lines += [f".. rubric:: {name}: ``{module}``", ""]
                lines += [f".. automodule:: {module}", "   :members:", ""]
        return self.parse_text_to_nodes("\n".join(lines))


def setup(app: Sphinx) -> dict[str, bool]:
    """Register the directive."""
    app.add_directive("qlib-methods", MethodReference)
    return {"parallel_read_safe": True}
