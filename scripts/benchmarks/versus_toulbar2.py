"""The most probable state beside pytoulbar2, as log10 scores, on a folder with a `best.tsv`."""

import argparse
import contextlib
import math
import multiprocessing
import tempfile
from concurrent.futures import ProcessPoolExecutor

import torch
from common import benchmark_path, load_case, model_paths, name_of, print_header, print_row

import dbcg_torch as dbcg


def toulbar2(path, seconds):
    """With default options. Both answers are scored by the model's own tables."""
    import pytoulbar2

    case, solver = load_case(path), pytoulbar2.CFN(resolution=7)
    with tempfile.TemporaryDirectory() as folder:
        dbcg.save(case.model, f"{folder}/model.uai")
        solver.Read(f"{folder}/model.uai")
    with contextlib.suppress(Exception):  # it raises on a contradiction
        for name, state in case.evidence.items():
            solver.Assign(int(name), int(state))
        if found := solver.Solve(timeLimit=seconds):
            return float(case.model.log_score(torch.tensor(found[0]))) / math.log(10)
    return -math.inf


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", default="best")
    parser.add_argument("--time", type=int, default=20)
    parser.add_argument("--device")
    parser.add_argument("--together", action="store_true", help="both at once, on a thread each")
    options = parser.parse_args()
    if options.together:
        torch.set_num_threads(1)
    known = dict(map(str.split, (benchmark_path(options.folder) / "best.tsv").open()))
    print_header("Model", "Best known", "`most_probable`", "pytoulbar2")
    context, matches = multiprocessing.get_context("forkserver"), []
    context.set_forkserver_preload(["common"])
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for path in model_paths(options.folder):
            peer = pool.submit(toulbar2, path, options.time)
            if not options.together:
                peer.result()
            case, target = load_case(path), float(known[name_of(path)])
            best = dbcg.most_probable(
                case.model, case.evidence, time=options.time, seed=0, device=options.device
            )
            scores = float(best.log_score) / math.log(10), peer.result()
            matches.append([score >= target - max(0.1, abs(target) / 1e4) for score in scores])
            ours = f"{scores[0]:.2f}{' (proved)' * best.exact}"
            print_row(f"`{name_of(path)}`", target, ours, f"{scores[1]:.2f}")
    print_row("**Matched**", "", *(f"**{sum(matched)}**" for matched in zip(*matches, strict=True)))
