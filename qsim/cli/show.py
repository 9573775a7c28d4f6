"""`qsim show`."""

from pathlib import Path
from typing import Annotated

import typer

from qsim import terminal


def show(
    model: terminal.Model,
    out: Annotated[
        Path | None,
        typer.Option(
            "--out",
            "--plot",
            "-o",
            metavar="FILE",
            help="The picture: .png, .svg or .pdf. Default: MODEL-network.png in this folder.",
        ),
    ] = None,
    settings: terminal.Settings = None,
) -> None:
    """Draw a model's stations, pools, routes and offered loads.

    Example: qsim show triage --out triage.svg
    """
    from qsim.core import files
    from qsim.diagram import boxes, drawing, loads
    from qsim.results import plotting

    study = terminal.load_study(model, settings)
    drawing.check_drawable(study)
    out = out or Path(f"{Path(model).stem}-network.png")
    plotting.check_picture(out)
    files.check_writable(out, reading=model)
    flows = loads.offered(study)
    words = boxes.Describer(study, flows)
    rows = []
    for number, queue in enumerate(study.queues):
        columns = flows.outside[:, number], flows.visits[:, number], flows.load[:, number]
        servers = boxes.span(*boxes.extremes(study, queue.servers)).replace("∞", "inf")
        if queue.pools != (queue.station,):
            servers += f" in {', '.join(queue.pools)}"
        rows.append([queue.name, servers, *map(flows.mean, columns), float(columns[2].max())])
    terminal.say(f"{study.name or model}: mean flows{words.per}, if nobody waited or was lost\n")
    terminal.print_table(
        ["queue", "servers", "from outside", "in all", "offered load", "peak"], rows
    )
    for note in study.notes:
        terminal.warn(note, label="note")
    for warning in study.warnings:
        terminal.warn(warning)
    terminal.write_outputs(
        (out, lambda path: plotting.save_figure(drawing.draw(study, words.boxes()), path))
    )
