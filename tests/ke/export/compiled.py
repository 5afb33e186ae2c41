"""Builds C exports into a small program, and feeds it commands."""

import shutil
import subprocess

import numpy as np
import pytest

from ke.export.c.header import c_header

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-Wall", "-Wextra", "-Werror", "-pedantic"]
STEP, PREDICT, UPDATE, SET, CHECK, UPDATE_WITH = range(6)

# A command is an action, dt, KE_N + KE_M numbers, whether there are inputs, and those. UPDATE_WITH has dt I for its R.
# The answer is a code, whether the state changed, x and P.
_SERVER = """
static void serve_ke(void)
{
    double command[3 + KE_N + KE_M + INPUTS], answer[2], R[KE_M * KE_M];
    static ke_state state, before;
    ke_reset(&state);
    while (fread(command, sizeof command, 1, stdin) == 1) {
        memcpy(&before, &state, sizeof state);
        for (int i = 0; i < KE_M * KE_M; i++) R[i] = i % (KE_M + 1) ? 0 : command[1];
        if (command[0] == 3) memcpy(state.x, command + 2, sizeof state.x);
        answer[0] = command[0] == 0 ? ke_step(&state, command + 2, command[1] AND_U)
                  : command[0] == 1 ? ke_predict(&state, command[1] AND_U)
                  : command[0] == 2 ? ke_update(&state, command + 2 AND_U)
                  : command[0] == 5 ? ke_update_with(&state, command + 2, R AND_U) : command[0] == 4 && !ke_check();
        answer[1] = memcmp(&before, &state, sizeof state) != 0;
        if (answer[0] != 0) fprintf(stderr, "%s\\n", ke_error((int)answer[0]));
        fwrite(answer, sizeof answer, 1, stdout);
        fwrite(state.x, sizeof state.x, 1, stdout);
        fwrite(state.P, sizeof state.P, 1, stdout);
    }
}
"""


def build(folder, code, flags=("-O0",), compiler=("cc", "-std=c99")):
    (folder / "main.c").write_text(code)
    command = [*compiler, *STRICT, *flags, "main.c", "-o", "main", "-lm"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0 and not done.stderr, done.stderr[:3000]
    return folder / "main"


class Program:
    """All these filters in one."""

    def __init__(self, folder, filters, **options):
        self.filters, self.notes, code = filters, {}, "#include <stdio.h>\n"
        for name, fitted in filters.items():
            text, self.notes[name] = c_header(fitted, [], name)
            (folder / f"{name}.h").write_text(text)
            u = ", command[2 + KE_N + KE_M] != 0 ? command + 3 + KE_N + KE_M : NULL" * bool(fitted.system.k)
            server = _SERVER.replace(" AND_U", u).replace("INPUTS", str(fitted.system.k))
            server = server.replace("_ke", f"_{name}").replace("ke_", f"{name}_").replace("KE_", f"{name.upper()}_")
            code += f'#include "{name}.h"\n{server}'
        calls = "".join(f'    if (!strcmp(argv[argc - 1], "{name}")) serve_{name}();\n' for name in filters)
        self.path = build(folder, f"{code}int main(int argc, char **argv)\n{{\n{calls}}}\n", **options)

    def send(self, name, commands):
        """From (action, dt, numbers, and u if any): the codes, whether the state changed, x and P. Keeps the errors."""
        n, m, k = (getattr(self.filters[name].system, size) for size in "nmk")

        def row(action, dt, numbers, u=None):
            return [action, dt, *np.resize(numbers, n + m), u is not None, *(np.zeros(k) if u is None else u)]

        rows = np.array([row(*command) for command in commands], dtype=float)
        done = subprocess.run([self.path, name], input=rows.tobytes(), capture_output=True)
        self.errors = done.stderr.decode().splitlines()
        assert done.returncode == 0, self.errors
        answers = np.frombuffer(done.stdout).reshape(len(rows), -1)
        return answers[:, 0], answers[:, 1], answers[:, 2 : 2 + n], answers[:, 2 + n :].reshape(-1, n, n)

    def run(self, name, measurements, time=None, inputs=None):
        fitted = self.filters[name]
        spans = (
            np.full(len(measurements), fitted.system.dt) if time is None else np.append(fitted.system.dt, np.diff(time))
        )
        spans = np.roll(spans, -1) if fitted.task == "nsp" else spans
        inputs = [None] * len(spans) if inputs is None else inputs
        steps = [(STEP, *row) for row in zip(spans, measurements, inputs, strict=True)]
        codes, _, x, _ = self.send(name, [*steps, (CHECK, 0, [0])])
        assert not codes.any(), (name, codes, self.errors)
        return x[:-1]
