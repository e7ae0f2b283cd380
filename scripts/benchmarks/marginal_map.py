"""The best state of some variables, beside the most probable full state cut down to them.

python scripts/benchmarks/marginal_map.py [NAME ...]
"""

import argparse
import csv
import math
import warnings

from common import benchmark_path, print_header, print_row

import dbcg_torch as dbcg
from dbcg_torch._formats.solutions import read_query
from dbcg_torch._formats.text.source import read_source

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--time", type=float, default=20)
    parser.add_argument("--cut-time", type=float, default=20, help="0 skips the cut-down state")
    arguments, folder = parser.parse_args(), benchmark_path("partial")
    warnings.simplefilter("ignore")
    print_header("Model", "Best known", "In 20 s", "Ours", "Seconds", "Cut down")
    for row in csv.DictReader((folder / "best.tsv").read_text().splitlines(), delimiter="\t"):
        if arguments.names and row["model"] not in arguments.names:
            continue
        stem = folder / f"{row['model']}.uai"
        model, given = dbcg.load(f"{stem}.gz"), stem.with_suffix(".uai.evid")
        evidence = dbcg.load_evidence(given, model) if given.exists() else {}
        variables = read_query(read_source(f"{stem}.query"), model)
        best, cut = dbcg.most_probable(model, evidence, variables, time=arguments.time, seed=0), ""
        if arguments.cut_time:
            whole = dbcg.most_probable(model, evidence, time=arguments.cut_time, seed=0)
            log_z = dbcg.log_partition(model, evidence | {name: whole[name] for name in best})
            cut = f"{log_z / math.log(10):.2f}"
        ours = f"{best.log_score / math.log(10):.2f}{' (proved)' * best.exact}"
        known = row["best_log10"], row["best_in_20_s"]
        print_row(f"`{row['model']}`", *known, ours, f"{best.seconds:.1f}", cut)
