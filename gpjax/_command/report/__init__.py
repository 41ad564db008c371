"""`gpjax report`: one page with a limit and the evidence around it.

`evidence` computes, `findings` judges, `drawing` makes the figures and `page` lays them all out.
"""

import argparse
import shlex
import sys
from pathlib import Path

from gpjax._command import inputs, methods, outputs
from gpjax._command.report import drawing, evidence, findings, page
from gpjax._command.report.log import Log
from gpjax._command.terminal import one_line, say, write
from gpjax._figures.style import matplotlib_module


def run(options: argparse.Namespace) -> int:
    path = Path(options.output)
    outputs.check_writable("--output", path, inputs.paths(options))
    # A card's ROOT files are inputs too, and a forgotten name would put a card in this place.
    if path.resolve().suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"--output is {options.output!r}; give a name that ends in .html")
    matplotlib_module()
    asked = methods.asked(options, progress=sys.stderr.isatty())

    with Log() as log:
        given = inputs.read(options)
        log.end_of_reading()
        method = None
        if given.model._has_signal:
            method = methods.for_limits(asked, given.model, given.observed)
        else:
            say("note", f"the page has no limit, as {inputs.no_signal_message(given, 'report')}")
        found = evidence.gather(given, options, method, log)
        figures = drawing.draw(found, log)
    command = shlex.join(["gpjax", *options.arguments])
    html = page.render(found, figures, findings.review(found, log), command)
    outputs.replace(path, html.encode(errors="replace"))
    write(one_line(f"Wrote {path}"))
    return 1 if log.failures else 0
