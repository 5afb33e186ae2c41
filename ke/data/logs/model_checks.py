"""Mistakes in a model that tracing lets pass: a fault on the first row of a track, or an operation that is slow."""

import torch
from torch import Tensor

from ke.data.logs.log import Log
from ke.data.logs.rows import Rows
from ke.engines.batched import Batched
from ke.engines.fused.lowering import UNSUPPORTED
from ke.errors import InputError
from ke.filters.model import MEASURED
from ke.filters.system import System
from ke.language.graph import Graph


def slow_operations(log: Log, system: System) -> list[str]:
    graphs = [graph for name, graph in system.traced_model.graphs.items() if name != "start"]
    return [
        f"Warning: {log.problem.in_model(node.line)} needs {node.op}, which only the torch engine has. "
        "On a CPU, a fit takes some 50 times as long as with a closed form or `solve`."
        for graph in graphs
        for node in graph.nodes
        if node.op in UNSUPPORTED
    ][:1]


@torch.no_grad()
def check_first_rows(log: Log, rows: Rows, system: System) -> None:
    rows, model = rows[rows.first], system.traced_model
    z, u = torch.from_numpy(rows.measurements), torch.from_numpy(rows.inputs)
    inputs = {"x": system.first_state(z, u).T, "z": z.T, "u": u.T, "dt": z.new_full((len(z),), system.dt)}
    shared = {"model": z.new_tensor(model.constants)}
    graphs = {"`start`": model.graphs.get("start"), "`sensor`": model.graphs.get(MEASURED)}
    graphs |= {"`motion`": model.graphs.get("motion"), "the Jacobian of `sensor`": model.jacobians.get(MEASURED)}
    for name, graph in (graphs | {"the Jacobian of `motion`": model.jacobians.get("motion")}).items():
        if graph and (fault := _first_fault(graph, Batched(graph, shared).node_values(inputs, keep=True))):
            track, line, cause = fault
            state = "" if "start" in name else f", where x is [{', '.join(f'{x:.6g}' for x in inputs['x'][:, track])}]"
            place = log.sheet.place(rows.cell[track])
            raise InputError(f"{log.problem.in_model(line)}: {name} {cause} at the start of a track ({place}){state}")


def _first_fault(graph: Graph, values: list[Tensor]) -> tuple[int, int | None, str] | None:
    """The track, the line and the cause."""
    if len(raised := values[graph.flags].T.nonzero()):
        hazard = graph.hazards[int(raised[0, 1])]
        return int(raised[0, 0]), hazard.line, f"fails with {hazard.reason}"
    (node,) = graph.outputs.values()
    if not len(bad := (~values[node].isfinite()).flatten(0, -2).any(0).nonzero()):
        return None
    track = int(bad[0])

    def spoilt(i: int) -> bool:
        value = values[i][0] if isinstance(values[i], tuple) else values[i]  # a matrix function's first result
        return not value[..., min(track, value.shape[-1] - 1)].isfinite().all()

    while causes := [arg for arg in graph.nodes[node].args if spoilt(arg)]:
        node = causes[0]
    return track, graph.nodes[node].line, "is not finite"
