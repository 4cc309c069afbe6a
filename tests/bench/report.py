"""Prints figures, and counts the targets that they miss."""


class Report:
    def __init__(self) -> None:
        self.missed: list[str] = []

    def at_least(self, what: str, value: float, target: float, detail: str = "") -> None:
        self._judge(what, value, f"at least {target:g}", value >= target, detail)

    def at_most(self, what: str, value: float, target: float, detail: str = "") -> None:
        self._judge(what, value, f"at most {target:g}", value <= target, detail)

    def note(self, text: str) -> None:
        print(f"       {text}", flush=True)

    def finish(self) -> int:
        print(f"\nMissed: {'; '.join(self.missed)}" if self.missed else "\nEvery target was met.")
        return 1 if self.missed else 0

    def _judge(self, what: str, value: float, target: str, met: bool, detail: str) -> None:
        print(f"{'met   ' if met else 'MISSED'} {what}: {value:.3g} ({target})  {detail}", flush=True)
        if not met:
            self.missed.append(what)
