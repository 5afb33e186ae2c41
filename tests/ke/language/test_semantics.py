"""Python's and NumPy's rules, where a graph could most easily part from them."""

import numpy as np
import pytest

from tests.ke.language.snippets import assert_as_numpy, lines, paragraphs

BRANCHES = paragraphs("""
    if a > 0.5:
        v = x * 2
    elif b > 0 and not p > 0:
        v = -x
    else:
        return z
    v

    a and b, a > 0 or x, -1 < a < b < 1, (x if a > 0 else z)[1], 0 if a > 0 else None is None

    total = 0
    for i, v in enumerate(x):
        if v < -0.5:
            continue
        if v > 1:
            break
        total += v
    else:
        total -= 10
    total, i

    for i in range(3):
        for j in range(3):
            if A[i, j] > 1:
                return i, j
            if A[i, j] < -1:
                break
    return -1

    v, rounds = 40 * abs(a), 0
    while v > 1:
        v, rounds = v / 2, rounds + 1
    v, rounds

    while True:
        a = a / 2
        if abs(a) < 0.1:
            break
    a

    for i in range(100000):
        u = np.sqrt(u @ np.abs(P) / 10)
        if i > 2 + a:
            break
    u + 1

    for i in range(int(np.clip(3 * a, 1, 5))):
        x = F @ x
    x, i

    for i in range(1, min(6, 2 + int(3 * a)), 2):
        x = x + i
    else:
        x = -x
    x

    for i in range(math.ceil(4 * abs(a))):
        b = b / 2 + i
    b

    count = int(abs(5 * a))
    u[count:] = 0
    x[:count].sum(), u

    n = int(np.sum(x > 0))
    x[:n], [i * a for i in range(n)], np.linalg.matrix_power(F, n), len(range(n)), list(reversed(range(n)))

    if a > 0:
        only_here = b
    if a > 0.5:
        return only_here
    return 0

    if a > 0:
        only_here = b
    only_here

    match "high" if a > 0.5 else "low" if a < -0.5 else None:
        case "high" | "top":
            v = 1
        case None if b > 0:
            v = 2
        case _:
            v = 3
    match bool(a > 0), int(b > 0), p:
        case True, 0, w:
            return v, w
        case (False, _, _) as whole:
            return v, whole
    return v

    def halvings(v, depth=0):
        return depth if v < 0.2 or depth == 5 else halvings(v / 2, depth + 1)
    halvings(abs(a))

    v = None
    for w in x:
        if w > 0 and (v is None or w < v):
            v = w
    -1 if v is None else v
""")

EXCEPTIONS = paragraphs("""
    try:
        x[0] = 5
        L = np.linalg.cholesky(P - 1.3 * np.eye(4))
        x[1] = 6
    except np.linalg.LinAlgError:
        L = np.eye(4)
    else:
        x[2] = 7
    finally:
        x[3] += 1
    L, x

    def root(v):
        try:
            return math.sqrt(v)
        finally:
            x[3] += 1
    try:
        return root(a) + root(b), x
    except ValueError:
        return x

    for v in x:
        try:
            if v > 1:
                break
            if v < 0:
                continue
            z[0] += 1
        finally:
            z[1] += 1
    z

    e = x.copy()
    try:
        e += math.log(u[0])
    except ValueError as e:
        return 0
    e

    class Outlier(ValueError):
        pass
    try:
        try:
            assert a < 0.5, "large"
            if b > 0:
                raise Outlier
        except AssertionError as error:
            raise KeyError("again") from error
        except KeyError:
            return 1
    except ValueError:
        return 2
    except LookupError:
        return 3
    return 4

    try:
        return 1 / max(p, 0.0), [1, 2][int(2 * abs(q))], {0: 5}[int(b > 0)]
    except ZeroDivisionError:
        return 1
    except IndexError:
        return 2
    except KeyError:
        return 3

    try:
        return np.linalg.inv(np.diag(np.maximum(z, 0)))
    except ValueError:
        return np.linalg.pinv(np.diag(np.maximum(z, 0)))
""")

VIEWS = lines("""
    v = x; w = x[:]; c = x + 0; x += 1; v, w, c
    v = x; x = x + 1; x[0] = 7; v, x
    v = P[1]; w = P.T[2]; v[2] = a; w *= 2; P, v, w
    v = x[[0, 1]]; w = x[x > 0]; v += 1; w += 1; x
    v = x[0]; w = v; w += 1; x[0] = 9; v, w
    v = np.asarray(x); w = np.array(x); c = np.float64(x); v[0] = 1; w[1] = 2; c[2] = 3; x
    x[1:] = x[:-1]; u[::-1] += u; A += A.T; x, u, A
    x[0], x[1] = x[1], x[0]; A[0], A[1] = A[1], A[0]; P[[0, 1]] = P[[1, 0]]; x, A, P
    x[[0, 0, 1]] += 1; A[np.diag_indices(4)] *= b; np.einsum("ii->i", P)[:] += a; x, A, P
    v, w = np.split(x, 2); v += w; d = np.diag(P); P *= 2; x, d
    v = x if a > 0 else u; v[1] = 5; v *= 2; x, u
    v = [x, u][int(a > 0)]; w = np.asarray(v); w += 1; x, u
    v = x.reshape(2, 2); v[0, 1] = b; w = x[:, None].ravel(); w[3] = 1; x
    P.ravel()[::5] += a; A.reshape(2, 2, 2, 2)[:, 0, :, 0] *= b; P, A
    S = F @ P @ F.T + Q; S.ravel()[::5] += a; S
    S = (A + A.T) / 2; S.reshape(-1)[::5] += a; S
    S = A.T @ A.T; v = S.ravel(); S[0, 1] = a; v
    v = A.T.ravel(); v[1] = a; w = A[:, 0].ravel(); w[0] = b; A, v, w
    S = A.T * 2; v = S.ravel().sum(); S[0, 1] = a; v, S
    v = A[int(2 * abs(a)) % 4]; A *= 2; v[0] = 7; A, v
    v = np.where(a > 0, b, 1.0); w = v; c = abs(v); d = c; v += 1; c += 1; w, d
    x[x < 0] = 0; A[A > P] *= b; P[abs(P) < 1] = a; x, A, P
    m = x > 0; x[m] = u[m] ** 2; A[m] += 1; P[:, ~m] = 0; x, A, P
    m = z > 0; x[:2][m] -= z[m]; x, H[m] @ x, R[np.ix_(m, m)]
    i = np.argmax(A[0]); x[i] = 0; P[i] += 1; P[:, i] *= 2; x, P, u[:i], [5, 6, 7, 8][i]
    order = np.argsort(A[0]); x[order], P[order][:, order], P[order, order], T[..., order[0]], T[1, :, order[:2]]
    x[np.argsort(A[0])[:2]] = z; x
    x[k[0]], A[k[0] % 4, k[1] % 4], A[k % 4]
    x[k[0]] += 1; x
""")
VIEWS += paragraphs("""
    def damp(v):
        if v[0] > 0:
            v *= 0.5
            return
        v[1] = 0
    damp(x)
    damp(A[2])
    x, A

    for i, v in enumerate(x):
        if i < 3 and v > 0:
            x[i + 1] += v
    for row in A:
        row /= 2
    x, A
""")

NUMBERS = lines("""
    a / (0 * b), np.sqrt(a), a ** 0.5, np.float64(p) / 0
    p / max(q, 0.0)
    p ** 2, abs(p) ** q, 2 ** int(2 * p), p // 0.3, p % -0.3, int(9 * p) // 2, int(9 * p) % -4
    10.0 ** (400 * p)
    (a > 0) + (b > 0), (p > 0) + (q > 0), (p > 0) + (b > 0), -(p > 0), (a > 0) * 2.5, ~(a > 0), (p > 0) & (q > 0)
    i = np.argmax(A[0]); (i > 0) + (i > 1), ~(i == 0), 1 / i, (int(i) > 0) + (int(i) > 1), i.item() + 1
    (a > 0) is True, (p > 0) is True, (p > 0) is not False
    k / 2, k // 2, k % 3, k ** 2, k * 0.5, -k // 4, 1 << abs(k), k >> 1, +k, x // np.inf
    k[0] = 2.7 * a; k[1:3] = 3 * z; k += 1; k //= 2; m = x > 0; m[0] = b; m |= u > 1; m ^= True; k, m
    v = np.array([1, 2]); v[0] = 5 * a; w = np.zeros_like(k); w[:] = 2 * x; v, w
    max(0, a) / 2, min(1, 3 * a) // 1, np.array([max(0, a), 1]) * 2, np.array([max(0, a), 1.5])
    x + [1, 2, 3, 4], [a] * 2 + [b], (a, 1) < (b, 0), [1, 2] * z, a in (b, max(a, b)), 0 in k, k[0] not in [0, 1]
""")

OBJECTS = paragraphs("""
    def counter():
        count = 0
        def add(v):
            nonlocal count
            if v > 0:
                count += 1
            return count
        return add
    first, second = counter(), counter()
    [first(v) for v in x], second(a)

    late = [lambda: a * i for i in range(3)]
    early = [lambda i=i: a * i for i in range(3)]
    [f() for f in late + early], (np.sin if a > 0 else lambda v: v + 1)(b)

    def remember(v, seen=[]):
        seen.append(v)
        return len(seen)
    def spread(first, /, *rest, scale=2, **more):
        return first * scale + sum(rest) + more["shift"]
    head, *middle, tail = x
    remember(a), remember(b), spread(*x, **{"shift": b}), middle, (w := head + tail) * w

    kept = []
    for v in x:
        if v > 0:
            kept.append(v)
    same = kept
    same += [1]
    kept

    [v for v in x if v < 0], {i: v for i, v in enumerate(z)}[1], len({i % 2 for i in range(4)})

    scale = 1
    lazy = (v * scale for v in x)
    scale = b
    x[1] = 5
    list(lazy)

    calls = []
    def large(v):
        calls.append(v)
        return v > 0.5
    any(large(v) for v in x), len(calls)

    state = {"gain": 1.0}
    if a > 0:
        state["gain"] *= b
        state["extra"] = p
    state.get("extra", 0), {**state, "more": 1}["gain"], "extra" in state

    class Dual:
        def __init__(self, value, slope=0.0):
            self.value, self.slope = value, slope
        def __mul__(self, other):
            other = other if isinstance(other, Dual) else Dual(other)
            return Dual(self.value * other.value, self.slope * other.value + self.value * other.slope)
        __rmul__ = __mul__
        def __neg__(self):
            return self * -1
        def __call__(self, step):
            return self.value + step * self.slope
    v = Dual(a, 1.0)
    (-(2 * v * v))(b), callable(v)

    class Base:
        def __init__(self, gain):
            super().__init__()
            self.gain = gain
        def apply(self, v):
            return v * self.gain
    class Shifted(Base):
        def apply(self, v):
            return super().apply(v + 1)
    class Clipped(Base):
        def apply(self, v):
            return super(Clipped, self).apply(max(v, 0.0))
    class Both(Shifted, Clipped):
        def __init__(self):
            super().__init__(b)
    model = Both() if p > 0 else Shifted(2.0)
    if q > 0:
        model.gain += 1
    model.apply(a), isinstance(model, Clipped)

    class Plain:
        def __init__(self, gain=0):
            self.gain = 100
    @dataclasses.dataclass
    class Tuned(Plain):
        gain: float = 1.0
        square: float = dataclasses.field(init=False)
        def __post_init__(self):
            self.square = self.gain**2
    class Heir(Tuned):
        gain = 5.0
    Tuned(a).square, Heir().gain

    class Pair(typing.NamedTuple):
        left: float
        right: float = 2.0
        def __add__(self, other):
            return Pair(self.left + other.left, self.right + other.right)
    v = Pair(a) + Pair(b, p) if q > 0 else Pair(1.0)
    v, v.right, v * 2, isinstance(v, Pair)

    scale = a
    class Table:
        scale = b
        row = [scale * i for i in range(3)]
    Table.row, Table.scale
""")


@pytest.mark.parametrize(
    "snippet", BRANCHES + EXCEPTIONS + VIEWS + NUMBERS + OBJECTS, ids=lambda snippet: " ".join(snippet.split())[:60]
)
def test_a_snippet_means_what_it_means_in_numpy(snippet):
    assert_as_numpy(snippet)


def test_the_inputs_take_both_sides_of_a_branch():
    results = assert_as_numpy("(a > 0) + 2 * (b > 0) + 4 * (p > 0)")
    assert len(np.unique(results, axis=0)) == 8
