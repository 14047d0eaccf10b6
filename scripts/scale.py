"""The time and peak memory of `jqpso run` on 10,000 cells of short runs, report included. For Linux.

python scripts/scale.py 100000 1000000
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SPEC = """runs = {runs}
[[grid]]
algorithm = "qpso"
function = "rastrigin"
dim = 5
swarm_size = 20
iterations = 50
alpha_start = {{ start = 0.5, stop = 1.5, count = 100 }}
alpha_end = {{ start = 0.1, stop = 1.0, count = 100 }}
"""

if __name__ == "__main__":
    print("| runs | seconds | peak memory, MB | on disk, MB |\n|--:|--:|--:|--:|")
    for total in map(int, sys.argv[1:] or ("100000", "1000000")):
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "scale.toml").write_text(SPEC.format(runs=total // 10_000))
            command, started = [sys.executable, "-m", "jqpso", "run", "scale.toml", "--no-cache"], time.perf_counter()
            process = subprocess.Popen(command, cwd=folder, stdout=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
            if status:
                sys.exit("The sweep failed.")
            disk = sum(path.stat().st_size for path in Path(folder).rglob("*"))
            print(
                f"| {total:,} | {time.perf_counter() - started:.0f} | {usage.ru_maxrss / 1e3:,.0f} | {disk / 1e6:.0f} |"
            )
