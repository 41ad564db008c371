"""The report: one page with a limit and the evidence around it.

`evidence` computes, `findings` judges, `drawing` makes the figures and `page` lays them all out.
"""

import math
import os
from collections.abc import Callable, Sequence
from numbers import Real
from pathlib import Path

import gpjax
from gpjax._analysis import choice, facts
from gpjax._analysis.limits import Question
from gpjax._figures.style import matplotlib_module
from gpjax._formats import saving
from gpjax._methods.method import Method
from gpjax._model import checks
from gpjax._report import drawing, evidence, findings, page
from gpjax._report.log import Log


def report(
    model: gpjax.Model,
    observed: checks.Numbers | gpjax.Data | None,
    path: str | os.PathLike[str],
    *,
    cl: float = 0.95,
    method: Method | None = None,
    parameter: str | None = None,
    scale: float | None = None,
    unit: str | None = None,
    check_toys: int | None = None,
    seed: int = 0,
    title: str | None = None,
    inputs: Sequence[tuple[str, str]] = (),
    warnings: Sequence[Warning | str] = (),
    command: str | None = None,
    show: Callable[[str], object] | None = None,
) -> tuple[str, ...]:
    """Write one HTML page with the limit and the evidence around it. It needs the `plot` extra.

    A part that fails leaves a line that says why, and gives a warning. An older file is replaced
    only by a whole page.

    Arguments:
        model: Any model. One without a signal gets the background's fit.
        observed: The count in each channel, or None if the analysis is blind. A NumPy masked array
            hides some counts: the others are then fitted, and only expected limits are given.
        path: The file to write, whose name ends in .html.
        cl: The confidence level.
        method: That of the limits. By default it is the model's `default_method`.
        parameter: As for `upper_limit`. A model with several of interest has no limit without it.
        scale: What s = 1 is, such as a cross section. The limits are also given times that.
        unit: The unit of `scale`.
        check_toys: The toys that check the asymptotic formulae, or 0 for none. By default their
            number goes by the model's size.
        seed: The seed of those toys.
        title: The page's heading.
        inputs: Pairs of a label and a line of text, which say where the model came from.
        warnings: Any that reading the model gave, for the page to list.
        command: The command line that asked for the page. Advice then names flags.
        show: A function, such as `print`, that is given the limits as soon as they are known.

    Returns:
        A sentence for each part that failed.
    """
    target = Path(path)
    check_path("path", target)
    model, counts = facts.checked(model, observed)
    checks.failures(checks.cl_faults(checks.array("cl", cl)))
    if scale is not None and not (isinstance(scale, Real) and 0 < float(scale) < math.inf):
        raise ValueError(f"scale is {scale!r:.80}; give a positive number")
    if check_toys is not None:
        check_toys = checks.whole_number("check_toys", check_toys, 0, 10**13)
    if parameter is not None:
        facts.check_floats(model, parameter)
    chosen = None
    if facts.sets_limit(model, parameter):
        chosen = choice.choose(model, counts, method, parameter)
    log = Log(warnings, flags=command is not None)
    found = evidence.Evidence(
        model, counts, Question(cl, parameter), chosen, log.flags, scale, unit
    )
    evidence.gather(found, check_toys, seed, show or (lambda text: None), log)
    figures = drawing.draw(found, log)
    origin = page.Provenance(title, inputs, command)
    html = page.render(found, figures, findings.review(found, log), origin)
    saving.replace({target: html.encode(errors="replace")})
    return tuple(map(str, log.failures))


def check_path(what: str, path: Path, inputs: Sequence[str] = ()) -> None:
    """Raise whatever would stop the page being written."""
    saving.check_writable(what, path, inputs)
    # A card's ROOT files are inputs too, and a forgotten name would put a card in this place.
    if path.resolve().suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"{what} is {str(path)!r}; give a name that ends in .html")
    matplotlib_module()
