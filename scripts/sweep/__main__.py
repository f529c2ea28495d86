"""Run `python -m scripts.sweep LOG.jsonl [--first SEED] [--worlds N] [--only PATTERN] [--workers N]`.

Worlds that the log already has are not run again. The report is of the whole log.
"""

import argparse
import json
import multiprocessing
import re
from collections import Counter, defaultdict
from pathlib import Path

import numpy as np

from scripts.sweep import verdicts, worlds


def _spread(name, scores):
    scores = np.clip(scores, -10, 10)
    beyond = ", ".join(f"{np.mean(np.abs(scores) > x):.2%} beyond {x}" for x in (1.96, 3))
    print(
        f"{name}: {len(scores):,} z-scores, mean {scores.mean():.2f}, SD {scores.std():.2f}, {beyond}"
    )


def _cells(records):
    """The z-scores without a warning, by analysis and feature, in which a variance that is off shows."""
    cells = defaultdict(list)
    for each in records:
        for feature in ("all", *each["features"]):
            cells[f"{each['analysis']} ({feature})"] += each["silent"]
    return {cell: scores for cell, scores in cells.items() if len(scores) > 10}


def report(records):
    ran = [each for each in records if "crash" not in each]
    print(f"{len(records):,} worlds of {len({x['analysis'] for x in records})} analyses")
    for name, large in {"large samples": True, "small samples": False}.items():
        own = [each for each in ran if (each["sets"] == 1) == large and each["sound"]]
        if sets := sum(each["sets"] for each in own):
            _spread(name, [z for each in own for z in each["first"]])
            shares = (sum(each[x] for each in own) / sets for x in ("warned", "refused"))
            print(
                "  {:.1%} warned of and {:.1%} refused, though the assumptions hold".format(*shares)
            )
    broken = [each for each in ran if not each["sound"]]
    flagged = sum(each["warned"] + each["refused"] > 0 for each in broken)
    print(
        f"{flagged} of the {len(broken)} worlds that break an assumption were warned of or refused"
    )
    kinds = Counter()
    for each in (x for x in ran if x["sound"]):
        for message in each["messages"]:
            kinds[each["analysis"], re.sub(r"[\d.,]+", "#", message)[:90]] += 1 / each["sets"]
    for (analysis, message), count in kinds.most_common(25):
        print(f"  {count:5.1f} worlds  {analysis}: {message}")
    for cell, scores in _cells(ran).items():
        if (excess := verdicts.excess(np.array(scores)[:, None])) > verdicts.LIMIT:
            _spread(f"Too wide, by {excess:.1f} standard errors, in {cell}", scores)
    for each in filter(verdicts.failed, records):
        print(f"\n# {each.get('crash') or format(each['worst'], '.1f')}\n{each['script']}")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("log", type=Path)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--worlds", type=int, default=worlds.ROUND)
    parser.add_argument("--only", default=".*", help="a pattern for the names of the analyses")
    parser.add_argument("--workers", type=int, default=2)
    given = parser.parse_args()
    given.log.touch()
    records = [json.loads(line) for line in given.log.read_text().splitlines()]
    seeds = sorted(
        set(range(given.first, given.first + given.worlds)) - {x["seed"] for x in records}
    )
    seeds = [seed for seed in seeds if re.fullmatch(given.only, worlds.name_of(seed))]
    context = multiprocessing.get_context("spawn")
    with context.Pool(given.workers) as pool, given.log.open("a") as log:
        for record in pool.imap_unordered(verdicts.of_seed, seeds, worlds.SHARING):
            records.append(record)
            print(json.dumps(record), file=log, flush=True)
    report(sorted(records, key=lambda each: each["seed"]))
    return any(map(verdicts.failed, records))


if __name__ == "__main__":
    raise SystemExit(main())
