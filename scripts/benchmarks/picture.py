"""Draws the README's network, and the partitions in docs/method.md."""

from pathlib import Path

import dbcg_torch as dbcg
from dbcg_torch._examples import spin_glass

SIDE, DOCS = 12, Path(__file__).parents[2] / "docs"

if __name__ == "__main__":
    explained = dbcg.marginals(dbcg.load(DOCS / "garden.bif"), {"Lawn": "soaked"})
    dbcg.plot.network(explained).savefig(DOCS / "network.png", dpi=110, bbox_inches="tight")
    model = spin_glass(SIDE, 3.0, seed=1)
    result = dbcg.marginals(model, method="dbcg", alpha=4, beta=3, gamma=70, sweeps=5000, seed=0)
    positions = {variable: divmod(variable, SIDE) for variable in range(SIDE**2)}
    figure = dbcg.plot.partition(result, positions, rounds=[0, 1, -1])
    figure.savefig(DOCS / "partition.png", dpi=110, bbox_inches="tight")
