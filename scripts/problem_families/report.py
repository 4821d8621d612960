"""The trials' results in Markdown."""

import textwrap
from collections import Counter
from collections.abc import Sequence

from problem_families.trials import Trial
from problem_families.verdicts import Outcome, Verdict

Results = Sequence[tuple[Trial, Outcome]]


def table(results: Results, by: Sequence[str] = ("family", "call")) -> str:
    groups: dict[tuple[str, ...], list[Outcome]] = {}
    for trial, outcome in results:
        groups.setdefault(tuple(str(getattr(trial, name)) for name in by), []).append(outcome)
    groups["**total**", *[""] * (len(by) - 1)] = [outcome for _, outcome in results]
    rows = [[*by, "trials", *Verdict, "CPU seconds"], ["---"] * len(by) + ["---:"] * (len(Verdict) + 2)]
    for names, outcomes in groups.items():
        counts = Counter(outcome.verdict for outcome in outcomes)
        seconds = sum(outcome.seconds for outcome in outcomes)
        rows.append([*names, len(outcomes), *(counts[verdict] for verdict in Verdict), f"{seconds:.1f}"])
    return "\n".join(f"| {' | '.join(map(str, row))} |" for row in rows)


def headline(results: Results) -> str:
    problems = {(trial.family, trial.variant, trial.seed) for trial, _ in results}
    counts = Counter(outcome.verdict for _, outcome in results)
    return (
        f"{len(results)} calls on {len(problems)} problems: {counts[Verdict.RIGHT] / len(results):.1%} right with no "
        f"warning, {counts[Verdict.WRONG]} silently wrong, {counts[Verdict.CRASHED]} crashed."
    )


def entry(trial: Trial, outcome: Outcome) -> str:
    return (
        f"- **{outcome.verdict}** ({outcome.seconds:.1f} s) `{trial.command}`\n{textwrap.indent(outcome.detail, '  ')}"
    )


def has_failed(results: Results) -> bool:
    return any(outcome.verdict in (Verdict.WRONG, Verdict.CRASHED) for _, outcome in results)
