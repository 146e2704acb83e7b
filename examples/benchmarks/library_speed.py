"""The library: time to import.

The least of five new interpreters each.
"""

import subprocess
import sys

from harness import table


def import_seconds(modules: str) -> float:
    code = f"import time; t = time.perf_counter(); import {modules}; print(time.perf_counter() - t)"
    return min(float(subprocess.check_output([sys.executable, "-c", code])) for _ in range(5))


def main() -> None:
    imports = ["jax, sklearn.linear_model", "bayesreg"]
    print(table(["Import", "Seconds"], [[f"`{name}`", import_seconds(name)] for name in imports]))


if __name__ == "__main__":
    main()
