"""Figures on modelled time, from the `model` example."""

import json
import subprocess
from pathlib import Path
from typing import Any

from report import Report


def model(*arguments: str | Path) -> Any:
    return json.loads(subprocess.run(["model", *arguments], check=True, stdout=subprocess.PIPE).stdout)


def cartridge(scratch: Path, report: Report) -> None:
    filled = model("fill", scratch / "FILLED.tape")
    for cache in filled["by_cache"]:
        what = f"Index syncs, per cent of filling an LTO-9, with a cache of {cache['cache_gib']} GiB"
        report.at_most(what, 100 * cache["share"], 2, f"{cache['syncs']} syncs")
    mounted = model("mount", scratch / "FILLED.tape")
    report.at_most(
        f"Seconds to mount {mounted['files']} files", mounted["seconds"], 1, f"a {mounted['index_mb']} MB index"
    )
    report.at_most("Peak MiB of that mount", mounted["peak_mib"], 100)


def site(scratch: Path, report: Report) -> None:
    for run in model("site", scratch):
        report.note(f"{run['policy']}: done after {run['hours']:.1f} h, with {run['mounts']} mounts;")
        report.note(f"  {100 * run['moving_share']:.0f}% of the drives' busy time moved data")
        for kind, (median, worst) in run["waits"].items():
            report.note(f"  {kind}: median wait {median:.0f} s, 99th percentile {worst:.0f} s")
