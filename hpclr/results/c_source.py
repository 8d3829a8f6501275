"""A sampled controller as one C file, which needs no header and no library."""

from __future__ import annotations

import re

import numpy as np

from hpclr.small.linear.system import Linear

TEMPLATE = """\
/* A controller of order {n}, written by hpclr{origin}.
 *
 * Call {name}_step every {dt!r} time units, and hold u until the next call.
 *
 *   z  its state: {states} numbers, all zero at the start
 *   y  the {p} measurements, each less its set point
 *   u  receives the {m} inputs
 */

static const double {name}_matrix[{rows}][{columns}] = {{ /* [A, B; C, D] */
{entries}
}};

void {name}_step(double z[{states}], const double y[{p}], double u[{m}]);

void {name}_step(double z[{states}], const double y[{p}], double u[{m}])
{{
    double next[{rows}];
    int i, j;

    for (i = 0; i < {rows}; i++) {{
        next[i] = 0.0;
        for (j = 0; j < {n}; j++)
            next[i] += {name}_matrix[i][j] * z[j];
        for (j = 0; j < {p}; j++)
            next[i] += {name}_matrix[i][{n} + j] * y[j];
    }}
    for (i = 0; i < {n}; i++)
        z[i] = next[i];
    for (i = 0; i < {m}; i++)
        u[i] = next[{n} + i];
}}
"""


def c_source(controller: Linear, dt: float, file_name: str, system: object) -> str:
    """The step function is named after the file. No character of the user's can end a comment or start a statement."""
    name = re.sub(r"[^A-Za-z0-9]+", "_", file_name.rpartition(".")[0]).strip("_")
    name = name if name[:1].isalpha() else f"controller_{name}".rstrip("_")
    origin = " for " + re.sub(r"[^\w .,:=+()/-]", "_", str(system), flags=re.ASCII) if system else ""
    matrix = np.block([[controller.A, controller.B], [controller.C, controller.D]])
    entries = ",\n".join("    {" + ", ".join(map(repr, row)) + "}" for row in matrix.tolist())
    (m, p), n, (rows, columns) = controller.D.shape, len(controller.A), matrix.shape
    sizes = {"n": n, "m": m, "p": p, "states": max(n, 1), "rows": rows, "columns": columns}
    return TEMPLATE.format(name=name, origin=origin, dt=float(dt), entries=entries, **sizes)
