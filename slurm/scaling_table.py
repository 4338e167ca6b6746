"""The table of a scaling study: python scaling_table.py FOLDER"""

import json
import sys
from pathlib import Path

runs = {int(path.stem): json.loads(path.read_text()) for path in Path(sys.argv[1]).glob("[0-9]*.json")}
if not runs:
    sys.exit("no run has finished")
fewest = min(runs)
print("| ranks | seconds | speed-up | efficiency | steps | residual | longest phase |")
print("| --- " * 7 + "|")
for ranks, run in sorted(runs.items()):
    gain = runs[fewest]["seconds"] / run["seconds"]
    phase = max(run["profile"], key=run["profile"].get)
    print(
        f"| {ranks} | {run['seconds']:.2f} | {gain:.2f} | {gain * fewest / ranks:.0%} | {run['steps']} "
        f"| {run['residual']:.1e} | {phase} |"
    )
