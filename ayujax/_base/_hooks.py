"""The two services that a low layer needs from a higher one, which it may not import.

`ayujax/__init__.py` stands above every layer, and installs both when the package is imported.
"""

from collections.abc import Callable

# Returns a result's report as HTML, or None if it has none.
render_html: Callable[[object], str | None]
# Imports a subpackage by name, if there is one, so that its models can be read from a file.
load_subpackage: Callable[[str], object]


class Displayed:
    """A result that shows the first parts of its report in a notebook."""

    def _repr_html_(self) -> str | None:
        return render_html(self)  # noqa: F821 (it is installed at import)
