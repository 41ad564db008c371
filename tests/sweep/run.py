"""Fit random models with gpjax and with a plain NumPy likelihood, and list what disagrees."""

import argparse
import multiprocessing
import os
import sys
import tempfile
import time
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from tests.sweep.cases import STRUCTURES, Case, structure_of
from tests.sweep.compare import FAILED, FLAT, REFUSED, WRONG, compare


def seeds_from(text):
    first, _, end = text.partition(":")
    return range(int(first), int(end or int(first) + 1))


def run(seeds):
    """Seeds of one structure, which share their compiled programs."""
    began = time.process_time()
    with tempfile.TemporaryDirectory() as folder:
        findings = {seed: compare(seed, Path(folder)) for seed in seeds}
    wrong = sum(any(x.verdict == WRONG for x in found) for found in findings.values())
    spent = time.process_time() - began
    name = structure_of(seeds[0])
    print(f"{name}: {len(seeds)} models, {wrong} wrong, {spent:.0f} s", file=sys.stderr, flush=True)
    return findings


def summarise(findings):
    for verdict in (WRONG, FAILED, REFUSED, FLAT):
        causes = defaultdict(dict)
        for seed, found in sorted(findings.items()):
            for finding in (x for x in found if x.verdict == verdict):
                causes[finding.cause].setdefault(seed, finding.detail)
        models = {seed for seeds in causes.values() for seed in seeds}
        print(f"\n{verdict.upper()}: {len(models)} of {len(findings)} models")
        for cause, seeds in sorted(causes.items(), key=lambda item: -len(item[1])):
            print(f"{len(seeds):5}  {cause}")
            if verdict == WRONG:
                for seed, detail in seeds.items():
                    print(f"         seed {seed} ({structure_of(seed)}): {detail}")
            else:
                print("         seeds", *list(seeds)[:15], *["…"] * (len(seeds) > 15))


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.sweep", description=__doc__)
    parser.add_argument(
        "seeds", nargs="*", type=seeds_from, help="N or FIRST:END; by default 0:1000"
    )
    parser.add_argument("--only", nargs="+", choices=STRUCTURES, metavar="STRUCTURE")
    parser.add_argument("--jobs", type=int, default=1, help="processes to run side by side")
    parser.add_argument("--write", type=Path, metavar="FOLDER", help="keep each seed's files there")
    options = parser.parse_args()
    groups = defaultdict(list)
    for seed in (seed for seeds in options.seeds or [range(1000)] for seed in seeds):
        if structure_of(seed) in (options.only or STRUCTURES):
            groups[structure_of(seed)].append(seed)
            if options.write:
                Case.of(seed).keep(options.write / str(seed))
    if options.jobs == 1:
        results = list(map(run, groups.values()))
    else:
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
            results = list(pool.map(run, groups.values()))
    findings = {seed: found for result in results for seed, found in result.items()}
    summarise(findings)
    return any(x.verdict == WRONG for found in findings.values() for x in found)
