"""How each run of a benchmark ended, so that two versions can be compared run by run.

Totals hide a change that wins one problem and loses another. Save a file with
`python -m benchmarks outcomes units verdicts --save new.json`, and list the runs that
differ with `python -m benchmarks.endings old.json new.json`.
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import optax_ell as oe
from benchmarks.measure import table

SUCCESSES = "success", "flat"


class Ending(NamedTuple):
    """What a run claimed, and what the benchmark's independent judge made of its point."""

    claim: str  # One of `SUCCESSES`, or else the name of the status.
    steps: int
    value: float
    correct: bool

    @classmethod
    def of(cls, result: oe.Result, correct: bool) -> "Ending":
        claim = oe.Status(int(result.status)).name
        if result.success:
            claim = "flat" if result.flat else "success"
        return cls(claim, int(result.num_steps), float(result.value), bool(correct))

    @property
    def right(self) -> bool:
        return self.claim in SUCCESSES and self.correct

    @property
    def wrong(self) -> bool:
        return self.claim in SUCCESSES and not self.correct

    def __str__(self) -> str:
        point = "correct" if self.correct else "not correct"
        return f"{self.claim} at step {self.steps}, f = {self.value:.7g}, {point}"


Endings = dict[str, Ending]  # By the name of the run.


def save(endings: Endings, path: Path) -> None:
    path.write_text(json.dumps({n: x._asdict() for n, x in endings.items()}, indent=1))


def load(path: Path) -> Endings:
    return {name: Ending(**x) for name, x in json.loads(path.read_text()).items()}


def differences(old: Endings, new: Endings) -> Iterator[tuple[str, str]]:
    """The kind of each change and the name of its run. A value alone is no change."""
    for name in old | new:
        if name not in old or name not in new:
            yield "in one file only", name
            continue
        before, after = old[name], new[name]
        if before.right != after.right:
            yield "lost" if before.right else "won", name
        elif before.wrong != after.wrong:
            yield "false success removed" if before.wrong else "false success added", name
        elif (before.claim, before.correct) != (after.claim, after.correct):
            yield "other ending", name
        elif before.steps != after.steps:
            yield "other step count", name


def main() -> None:
    parser = argparse.ArgumentParser(description="Lists the runs that ended differently.")
    parser.add_argument("files", type=Path, nargs=2, help="The old file and the new one.")
    old, new = map(load, parser.parse_args().files)
    changes = sorted(differences(old, new))
    rows = ([kind, name, old.get(name, ""), new.get(name, "")] for kind, name in changes)
    title = f"{len(changes)} of {len(old | new)} runs differ"
    table(title, ["Change", "Run", "Old", "New"], rows)


if __name__ == "__main__":
    main()
