"""Measure every ratio of docs/performance.md in one run, and print its table. Run it on an idle computer.

python dev.py python -m benchmarks
"""

from benchmarks import adaptive_points, frequencies, large_problems, loop_cost, waiting

print("| What | Target | Measured |\n|---|---|---|", flush=True)
for benchmark in (adaptive_points, waiting, loop_cost, large_problems, frequencies):
    for row in benchmark.measure():
        print(f"| {' | '.join(row)} |", flush=True)
