"""Usage: check_queries.py PROMETHEUS_URL MONITORING_DIRECTORY

Fails unless every query of the dashboard gives a number, and every alert rule evaluates, reads metrics that exist, and
has a test.
"""

import json
import math
import re
import sys
from pathlib import Path
from typing import Any
from urllib.parse import urlencode
from urllib.request import urlopen


def ask(prometheus: str, call: str, **parameters: str) -> Any:
    with urlopen(f"{prometheus}/api/v1/{call}?{urlencode(parameters)}", timeout=120) as response:
        return json.load(response)["data"]


def gives_a_number(prometheus: str, query: str) -> bool:
    query = query.replace("$job", "tapewell").replace("$__rate_interval", "15m")
    return any(math.isfinite(float(series["value"][1])) for series in ask(prometheus, "query", query=query)["result"])


def main(prometheus: str, directory: Path) -> str | None:
    panels = json.loads((directory / "dashboard.json").read_text())["panels"]
    queries = [target["expr"] for panel in panels for target in panel.get("targets", [])]
    rules = [rule for group in ask(prometheus, "rules")["groups"] for rule in group["rules"]]
    if not queries or not rules:
        return "there is nothing to check"
    metrics = sorted({name for rule in rules for name in re.findall(r"tapewell_\w+", rule["query"])})
    tested = re.findall(r"alertname: (\w+)", (directory / "alerts-test.yml").read_text())

    faults = [f"no data for {query}" for query in queries + metrics if not gives_a_number(prometheus, query)]
    faults += [f"{rule['name']} does not evaluate" for rule in rules if rule["health"] != "ok"]
    faults += [f"{rule['name']} fires on a healthy site" for rule in rules if rule["state"] == "firing"]
    faults += [f"{rule['name']} has no test" for rule in rules if rule["name"] not in tested]
    print(f"Checked {len(queries)} dashboard queries and {len(rules)} alert rules")
    return "\n".join(faults) or None


if __name__ == "__main__":
    sys.exit(main(sys.argv[1], Path(sys.argv[2])))
