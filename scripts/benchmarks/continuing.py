"""How much a short run on narrow blocks gains when it is continued."""

import argparse
import statistics
import warnings

from common import benchmark_path, load_case, print_header, print_row

import dbcg_torch as dbcg


def errors(case, seed):
    options = {"method": "annealed", "alpha": 2, "beta": 2, "time": 1, "seed": seed}
    sampler = dbcg.Sampler(case.model, case.evidence, **options)
    first, continued = case.error(sampler.run()), case.error(sampler.run(time=15))
    return first, continued, continued / first


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2])
    seeds = parser.parse_args().seeds
    warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
    print_header("Model", "After 1 s", "After 15 s more", "Ratio", "Largest ratio")
    for name in ("Grids_16", "Grids_17", "Grids_18"):
        case = load_case(benchmark_path("paper") / f"{name}.uai")
        columns = list(zip(*(errors(case, seed) for seed in seeds), strict=True))
        figures = [*map(statistics.median, columns), max(columns[2])]
        print_row(f"`{name}`", *(f"{figure:.2g}" for figure in figures))
