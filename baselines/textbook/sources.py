"""The filters that a tracking engineer tries after the Kalman filter, written out for the problem at hand."""

import math

from ke.filters.blocks import Blocks
from ke.filters.fitted import Fitted
from ke.language.helpers import import_line
from ke.language.parsing import syntax_tree

_BANK = {
    "se": ["x, P = bank.predict(x)", "y = z - H @ x", "x, P = bank.update(x, y, H, R, seen)"],
    "nsp": ["y = z - H @ x", "x, P = bank.update(x, y, H, R, seen)", "x, P = bank.predict(x)"],
}


def usual_kick(kf: Fitted) -> float:
    """How much the velocity changes in a step, by least squares. It is one without a velocity that changes."""
    _, *derivatives = kf.system.derivatives()
    return math.sqrt(sum(kf.parameters.Q[i, i].item() for block in derivatives[:1] for i in block)) or 1.0


def number(value: float, digits: int = 2) -> str:
    """As a float, so that it is fitted."""
    return repr(float(f"{value:.{digits}g}"))


def speed_line(kick: float) -> str:
    """It is never below a usual change of the velocity, so no mode turns or speeds up wildly on a slow target."""
    return f"speed = np.sqrt(x[VEL] @ x[VEL] + np.trace(P[VEL, VEL]) + {number(kick**2)})"


def imm(kf: Fitted) -> str:
    """Interacting multiple models: steady, manoeuvring freely, accelerating along the path, and turning either way."""
    blocks, kick = Blocks.of(kf.system), usual_kick(kf)
    lines = ["parts = [Mode(F, 0.003 * Q, lasts=30.0)]", "parts += [Mode(F, 1.0 * Q, lasts=10.0, odds=0.2, first=0.2)]"]
    if blocks.has_velocity:
        along = f"transformed(Q, stretch(x[VEL], 0.7, 0.1), {', '.join(blocks.spatial['n'])})"
        lines += [
            speed_line(kick),
            f"along = {along if blocks.dimensions > 1 else '0.3 * Q'}",
            f"parts += [Mode(speeding(F, {number(kick)} / speed, VEL), along, lasts=8.0, odds=0.2, first=0.5)]",
        ]
    if blocks.has_velocity and blocks.dimensions > 1:
        lines += [
            f"turn = {number(1.5 * kick)} / speed",
            "parts += [Mode(turning(F, side * turn, VEL), 0.05 * Q, lasts=8.0, odds=0.2, first=0.05)"
            " for side in (1, -1)]",
        ]
    lines += ["bank = Bank(P, memory, parts)", *_BANK[kf.task], "return x, P, memory"]
    return _module(blocks, "z, memory, *, seen", lines)


def robust(kf: Fitted) -> str:
    """A Student-t update, which scales R up with the residual, and a velocity that fades, in outages too."""
    blocks = Blocks.of(kf.system)
    predict = ["F = speeding(F, -0.01, VEL)"] * blocks.has_velocity + ["x = F @ x", "P = F @ P @ F.T + Q"]
    update = [
        "y = z - H @ x",
        "surprise = 1 + 0.2 * (y @ np.linalg.solve(R, y))",
        "R = R * surprise",
        "S = H @ P @ H.T + R",
        *["S = np.where(np.outer(seen, seen), S, np.eye(len(z)))"] * kf.system.partial,
        "K = P @ H.T @ np.linalg.inv(S) * seen",
        "x = x + K @ y",
        "A = np.eye(len(x)) - K @ H",
        "P = A @ P @ A.T + K @ R @ K.T",
    ]
    return _module(blocks, "z, *, seen", [*(predict + update if kf.task == "se" else update + predict), "return x, P"])


def _module(blocks: Blocks, last_parameters: str, lines: list[str]) -> str:
    function = f"def approximate(F, H, Q, R, x, P, {last_parameters}):\n" + "".join(f"    {line}\n" for line in lines)
    head = [
        "import numpy as np",
        *filter(None, [import_line(syntax_tree(function))]),
        *["", blocks.definition] * blocks.has_velocity,
    ]
    return "\n".join([*head, "", "", function])


TEXTBOOK = {"robust": robust, "imm": imm}
