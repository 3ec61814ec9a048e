"""What the two halves of docs/results.md share: its tables, and how they are put in place."""

import re
from pathlib import Path

from loadgen.simulation.libcachesim import parse_simulated_policy
from loadgen.simulation.simulator import Setup
from oracle_service.predictors.registry import parse_predictor
from policies.capacity import Capacity

DOCS = Path(__file__).parents[1] / "docs"
SEEDS = (1, 2, 3)


def setup(policy, predictor, budget, capacity, seed):
    spec = parse_predictor(predictor)
    return Setup.of(parse_simulated_policy(policy), Capacity.parse(capacity), seed, spec, budget)


def markdown(header, rows):
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, ["---"] * len(header), *rows))


def fill_in(tables):
    """Each table goes between `<!-- its name -->` and `<!-- end -->`."""
    page = DOCS / "results.md"
    text = page.read_text()
    for name, table in tables.items():
        place = re.search(rf"<!-- {name} -->\n(.*?)<!-- end -->", text, re.S)
        text = f"{text[: place.start(1)]}{table}\n{text[place.end(1) :]}"
    page.write_text(text)
