"""The numerical studies of the papers whose methods Inversion has.

Each module has `run(out)`, which writes Markdown tables and pictures into the folder `out` with the functions here.
"""

from mpi4py import MPI

from matplotlib.figure import Figure


def write_table(path, title, header, rows):
    """Write a Markdown table to `path`, and print it. Floats get three significant digits."""
    cells = [[f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in row] for row in [header, *rows]]
    lines = [f"| {' | '.join(row)} |" for row in cells]
    text = "\n".join([f"## {title}", "", lines[0], "|---" * len(header) + "|", *lines[1:], ""])
    if MPI.COMM_WORLD.rank == 0:
        path.write_text(text)
        print(text, flush=True)


def panels(rows=1, columns=1, size=(3.6, 2.7), **options):
    """Return a figure and a flat list of its axes, each `size` inches large. `options` are those of `subplots`."""
    figure = Figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    return figure, list(figure.subplots(rows, columns, squeeze=False, **options).flat)


def write_figure(path, figure):
    """Write a figure as a PNG that is small enough for the manual."""
    if MPI.COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=90)
