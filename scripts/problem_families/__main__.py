"""Try the library on random problems with exact answers. The status is 1 if a call is silently wrong or crashes.

A call is right (within its stated error, and a fixed allowance for what that leaves out), warned (an AccuracyWarning),
loud (an InputError or a ConvergenceError), slow (stopped at the limit), silently wrong, or crashed (any other error).
"""

import argparse
import sys

from problem_families import report
from problem_families.calls import CALLS
from problem_families.catalogue import FAMILIES
from problem_families.trials import Trial, run
from problem_families.variants import VARIANTS
from problem_families.verdicts import Verdict


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="scripts/trials", description=__doc__)
    add = parser.add_argument
    add("families", nargs="*", default=list(FAMILIES), help="default: all")
    add("--variants", nargs="+", default=list(VARIANTS), help="default: each alone; padded+rotated applies both")
    add("--calls", nargs="+", default=list(CALLS), choices=list(CALLS), help="default: all that apply")
    add("--first-seed", type=int, default=0)
    add("--seeds", type=int, default=1, help="the problems drawn for each family and variant (default: 1)")
    add("--processes", type=int, default=1)
    add("--limit", type=float, default=30.0, help="the processor seconds at which a call is stopped (default: 30)")
    add("--by", nargs="+", default=["family", "call"], choices=Trial._fields, help="what the table's rows are")
    add("--verbose", action="store_true", help="show every call on stderr as it ends")
    add("--list", action="store_true", help="describe the families and variants, and stop")
    options = parser.parse_args(arguments)

    variants = {name for variant in options.variants for name in variant.split("+")}
    if unknown := (set(options.families) - set(FAMILIES)) | (variants - set(VARIANTS)):
        parser.error(f"there is no {', '.join(sorted(unknown))}; --list names the families and variants")
    if options.first_seed < 0 or not all(value > 0 for value in (options.seeds, options.processes, options.limit)):
        parser.error("--seeds, --processes and --limit must be positive, and --first-seed must not be negative")
    if options.list:
        for title, functions in (("families", FAMILIES), ("variants", VARIANTS)):
            print(f"{title}:", *(f"  {name}: {function.__doc__}" for name, function in functions.items()), sep="\n")
        return 0

    seeds = range(options.first_seed, options.first_seed + options.seeds)
    problems = [
        (family, variant, seed) for seed in seeds for family in options.families for variant in options.variants
    ]
    results = []
    try:
        for result in run(problems, options.calls, options.limit, options.processes):
            results.append(result)
            if options.verbose:
                print(report.entry(*result), file=sys.stderr, flush=True)
        status = int(report.has_failed(results))
    except KeyboardInterrupt:
        print("Interrupted: these are the results so far.\n")
        status = 130
    if not results:
        parser.error("no call was made: check that these variants and calls apply to these families")
    print(report.table(results, options.by), report.headline(results), sep="\n\n", end="\n\n")
    for trial, outcome in results:
        if outcome.verdict != Verdict.RIGHT:
            print(report.entry(trial, outcome))
    return status


if __name__ == "__main__":
    sys.exit(main())
