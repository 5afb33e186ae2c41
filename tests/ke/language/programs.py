"""Random filters: a Kalman `se` step with a few seeded changes. They fit any system, and are mostly stable."""

import random
import textwrap

# In a template, {c} is a new float constant, {s} a positive scalar near 1, {t} a test and {i} an index of z.
_HELPERS = """
def soften(value, scale={c}):
    if value > scale:
        return scale + np.log1p(value - scale)
    return value

def damp(vector, factor):
    vector *= factor / (1.0 + factor)
"""
_SCALARS = [
    "np.tanh({c} * nis) + {c}",
    "1.0 + {c} * np.log1p(nis)",
    "np.clip(nis, {c} / 4, 2.0 + {c})",
    "max({c}, min(nis, 2.0))",
    "{c} + np.exp(-{c} * nis)",
    "np.sqrt({c} + abs(y[{i}]) / (1.0 + np.linalg.norm(y)))",
    "({c} + nis / (1.0 + nis)) ** {c}",
    "{c} + soften(nis) / (1.0 + nis)",
    "1.5 + np.sin({c} * np.arctan2(y[0], np.sqrt(S[0, 0])))",
    "{c} + math.erf(nis) * np.mean(y**2 / (y**2 + np.diag(S)))",
    "{c} + np.max(np.abs(y)) / (1.0 + np.sum(np.abs(y)))",
    "{c} if {t} else 1.0",
    "{c} + np.trace(R) / np.trace(S)",
]
_TESTS = [
    "nis > {c}",
    "y[{i}] < {c} * y[0] - 0.1",
    "nis < 2.0 * {c} and y[{i}] > 0",
    "np.any(y * y > {c} * np.diag(S))",
]
_BEFORE = [
    "P = P + {c} * {s} * Q",
    "R = R * {s}",
    "R = R + {c} * np.diag(y * y) / (1.0 + nis)",
    "P[{i}, {i}] += {c} * {s}",
    "P[np.diag_indices(len(x))] *= 1.0 + 0.1 * {s}",
    "y = y * np.where(y * y > {c} * np.diag(S), 0.9, 1.0)",
    "y[y * y > 4.0 * {c} * np.diag(S)] *= 0.9",
    "y[np.argmax(np.abs(y))] *= 0.8 + 0.1 * {c}",
    "damp(y[:1], 8.0 + {s})",
    "for _ in range(3):\n    if y @ np.linalg.solve(H @ P @ H.T + R, y) < 2.0 * {c}:\n        break\n    P = P * 1.2",
    "left, turns = nis, 0\nwhile left > {c} and turns < 3:\n    left, turns, P = left / 2, turns + 1, P + 0.2 * Q",
    "for j in range(len(z)):\n    if y[j] ** 2 < {c} * S[j, j]:\n        continue\n    P[j, j] += 0.1 * {s}",
    "try:\n    R = R * (1.0 + 0.1 * math.log1p(math.log(nis + 1.0) * {c}))\nexcept ValueError:\n    pass",
]
_REMEMBER = [
    "memory[0] = 0.8 * memory[0] + 0.2 * {s}\nP = P + {c} * memory[0] * Q",
    "memory[1:3] = 0.5 * memory[1:3] + 0.1 * {c} * np.tanh(y[0])\ny = y + 0.1 * memory[1]",
    "memory = np.roll(memory, 1)\nmemory[0] = np.tanh(nis)\nR = R * (0.7 + {c} * memory[:3].mean())",
]
_GAINS = [
    "K = P @ H.T @ np.linalg.inv(S)",
    "K = np.linalg.solve(S, H @ P).T",
    "L = np.linalg.cholesky(S)\nK = np.linalg.solve(L.T, np.linalg.solve(L, H @ P)).T",
]
_AFTER = [
    "x[-1] *= 1.0 - 0.02 * np.tanh({s})",
    "x = x + 0.05 * {c} * np.tanh(K @ y)",
    "P = P * (1.0 + 0.05 * np.tanh({s}))",
    "P = P + 0.05 * {c} * np.outer(K @ y, K @ y) / (1.0 + nis)",
]


def random_filter(seed):
    rng = random.Random(seed)
    remembers = rng.random() < 0.4
    returned = "return x, (P + P.T) / 2" + ", memory" * remembers

    def fill(template):
        makers = {
            "{s}": lambda: f"({rng.choice(_SCALARS)})",
            "{t}": lambda: rng.choice(_TESTS),
            "{i}": lambda: rng.choice(["0", "len(z) - 1"]),
            "{c}": lambda: f"{rng.uniform(0.3, 1.5):.3f}",
        }
        for slot, make in makers.items():
            while slot in template:
                template = template.replace(slot, make(), 1)
        return template

    def change(templates, depth=0):
        if depth == 2 or rng.random() < 0.65:
            return rng.choice(templates)
        then, otherwise = (textwrap.indent(change(templates, depth + 1), "    ") for _ in range(2))
        return f"if {{t}}:\n{then}" + f"\nelse:\n{otherwise}" * (rng.random() < 0.6)

    body = [
        "x, P = F @ x, F @ P @ F.T + Q",
        "y, S = z - H @ x, H @ P @ H.T + R",
        "nis = y @ np.linalg.solve(S, y) / len(z)",
        *(change(_BEFORE) for _ in range(rng.randint(1, 4))),
        *[change(_REMEMBER)] * remembers,
        "S = H @ P @ H.T + R",
        rng.choice(_GAINS),
        "A = np.eye(len(x)) - K @ H",
        "x, P = x + K @ y, A @ P @ A.T + K @ R @ K.T",
        *(change([*_AFTER, f"if {{t}}:\n    {returned}"]) for _ in range(rng.randint(0, 2))),
        returned,
    ]
    header = f"def approximate(F, H, Q, R, x, P, z{', memory' * remembers}):"
    return fill(
        f"import math\nimport numpy as np\n{_HELPERS}\n{header}\n" + textwrap.indent("\n".join(body), "    ") + "\n"
    )
