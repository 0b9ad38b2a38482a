"""The model that a command starts from: a saved fit, or a published preset."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any

from ayujax._base._errors import InputError, check_choice
from ayujax.report._document._blocks import Block, Caution, Section, Text

if TYPE_CHECKING:
    from ayujax.fitting import Fit


def load_model(
    path: str | None,
    preset: str | None,
    kind: type,
    choose: Mapping[str, str | None],
    adapt: "Callable[[Fit], Fit]" = lambda fit: fit,
) -> tuple[Any, "Fit | None", list[Block]]:
    """Load a published model, or a saved one with its fit, and say which it is.

    `choose` narrows a file's fits by "model" and "group". Among what is left of one group, the
    fit that matches its data best is taken, and passed through `adapt`.
    """
    from ayujax import fitting, published

    if (path is None) == (preset is None):
        raise InputError(
            f"Give either a saved FIT.json or --preset (such as {published.names(kind)[0]})."
        )
    if preset is not None:
        if any(choose.values()):
            raise InputError("--model and --group choose among the fits of a file, not a preset.")
        check_choice("preset", preset, published.names(kind))
        cited = Text(f"Preset {preset}: {published.citation(preset)}.")
        return published.model(preset), None, [Section.TRUST, cited, Section.FINDING]
    fits = [fit for fit in fitting.load(str(path)) if isinstance(fit.model, kind)]
    if not fits:
        raise InputError(f"{path} holds no {kind.__name__} fit. Use the fit.json of such a fit.")
    for field, key in (("group", "group"), ("name", "model")):
        if (wanted := choose[key]) is not None:
            check_choice(key, wanted, dict.fromkeys(str(getattr(fit, field)) for fit in fits))
            fits = [fit for fit in fits if getattr(fit, field) == wanted]
    if len(groups := dict.fromkeys(str(fit.group) for fit in fits)) > 1:
        raise InputError(f"{path} holds the groups {', '.join(groups)}. Choose one with --group.")
    if not (fits := [fit for fit in fits if fit.status != "not-converged"]):
        raise InputError(f"The fit in {path} did not converge, so it cannot be used.")

    best = adapt(fitting.preferred(fits))
    among = f", the best of {len(fits)} (choose another with --model)" if len(fits) > 1 else ""
    cautions = map(Caution, best.warnings)
    carried = " Its warnings still apply:" * bool(best.warnings)
    using = Text(f"Using the {best.name} fit in {path}{among}.{carried}")
    return best.model, best, [Section.TRUST, using, *cautions, Section.FINDING]
