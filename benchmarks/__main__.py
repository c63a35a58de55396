"""`python -m benchmarks [name ...]` prints the published tables; by default, all."""

import importlib
import sys

PROGRAMS = {
    "race": "benchmarks.race",
    "cutest": "benchmarks.cutest",
    "verdicts": "benchmarks.verdicts",
    "outcomes": "benchmarks.outcomes",
    "units": "benchmarks.units",
    "answer": "benchmarks.answer",
    "bounded": "benchmarks.bounded",
    "speed": "benchmarks.speed",
    "scans": "benchmarks.scans",
    "fits": "benchmarks.fits",
    "scaling": "benchmarks.scaling",
    "accuracy": "benchmarks.accuracy",
    "acceleration": "benchmarks.acceleration",
    "training": "benchmarks.training",
    "training_cost": "benchmarks.training_cost",
    "budgets": "examples.budgets",
    "digits": "examples.digits",
    "variational": "examples.variational",
}

if unknown := set(sys.argv[1:]) - set(PROGRAMS):
    sys.exit(f"Unknown benchmarks {sorted(unknown)}. Choose from {list(PROGRAMS)}.")
for name in sys.argv[1:] or PROGRAMS:
    importlib.import_module(PROGRAMS[name]).main()
