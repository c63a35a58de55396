"""`python -m benchmarks [name ...]` prints the published tables; by default, all."""

import argparse
import importlib
from pathlib import Path

from benchmarks import endings

PROGRAMS = {
    "race": "benchmarks.race",
    "cutest": "benchmarks.cutest",
    "verdicts": "benchmarks.verdicts",
    "outcomes": "benchmarks.outcomes",
    "units": "benchmarks.units",
    "blow_ups": "benchmarks.blow_ups",
    "derivatives": "benchmarks.derivatives",
    "conditioning": "benchmarks.conditioning",
    "answer": "benchmarks.answer",
    "bounded": "benchmarks.bounded",
    "speed": "benchmarks.speed",
    "scans": "benchmarks.scans",
    "sweeps": "benchmarks.sweeps",
    "fits": "benchmarks.fits",
    "scaling": "benchmarks.scaling",
    "accuracy": "benchmarks.accuracy",
    "acceleration": "benchmarks.acceleration",
    "training": "benchmarks.training",
    "training_cost": "benchmarks.training_cost",
    "compare": "examples.compare",
    "budgets": "examples.budgets",
    "digits": "examples.digits",
    "variational": "examples.variational",
}

WITH_ENDINGS = "outcomes", "units", "verdicts"

parser = argparse.ArgumentParser(prog="python -m benchmarks")
parser.add_argument("names", nargs="*", help=", ".join(PROGRAMS))
parser.add_argument("--save", type=Path, help="A JSON file for how each run ended.")
options = parser.parse_args()
names = options.names or list(PROGRAMS)
if unknown := set(names) - set(PROGRAMS):
    parser.error(f"Unknown benchmarks {sorted(unknown)}. Choose from {list(PROGRAMS)}.")
if options.save and not set(names) & set(WITH_ENDINGS):
    parser.error(f"`--save` needs one of the benchmarks {WITH_ENDINGS}.")

ended: endings.Endings = {}
for name in names:
    returned = importlib.import_module(PROGRAMS[name]).main()
    if options.save and name in WITH_ENDINGS:
        ended |= returned
        endings.save(ended, options.save)
