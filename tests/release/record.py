"""Record what a release promises. In a checkout of that release: `python -m tests.release.record <folder>`.

The folder `0.1.0` was written so by commit a5505a3. Never write it again: give a later release a folder of its own.
"""

import contextlib
import inspect
import io
import json
import re
import sys
from pathlib import Path
from unittest import mock

import ldtorch as ld
from ldtorch.__main__ import main
from tests.long_calls import CALLS, EPS, Z, passage, problem, wells
from tests.sampling.chunks import chunks_of

# These pass the library's inner types from one layer to the next, and the manual never offered them.
INNER = {"bind", "descend", "headline", "is_final", "law", "modes", "prepare", "sign", "uses_instanton"}


def parameters(function):
    listed = inspect.signature(function).parameters.values()
    return [[one.name, one.kind.name, None if one.default is one.empty else repr(one.default)] for one in listed]


def interface():
    """Every public function, class and member of a class, with its parameters if it takes any."""
    found = {}
    for module in (ld, ld.plot, ld.examples):
        for name in module.__all__:
            item, name = getattr(module, name), f"{module.__name__}.{name}"
            is_builtin = inspect.isclass(item) and not inspect.isfunction(item.__init__)
            found[name] = parameters(item) if callable(item) and not is_builtin else None
            bases = [base for base in getattr(item, "__mro__", ()) if base.__module__.startswith("ldtorch")]
            for member in sorted({member for base in bases for member in vars(base) if member[0] != "_"} - INNER):
                value = getattr(item, member)
                found[f"{name}.{member}"] = parameters(value) if inspect.isroutine(value) and callable(value) else None
    return found


def printed_by(*arguments):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit), mock.patch("sys.argv"):
        main(list(arguments))
    return text.getvalue()


def flags_of(experiment):
    return sorted(set(re.findall(r"--[a-z][\w-]*", printed_by(experiment, "--help").split("\n\n")[0])))


def results():
    """The kinds of result, and the optional parts, that no call with a checkpoint gives."""
    found, model = ld.find_instanton(problem(0, 16), target=Z), passage(0).model
    return {
        "fluctuations": ld.find_fluctuations(problem(0, 16), found),
        "weighted_paths": ld.estimate(problem(0, 8), above=Z, eps=EPS, samples=100, repeats=2, paths=True, seed=0),
        "stopped_paths": ld.simulate(model, [0.0], 1.0, samples=20, steps=4, until=lambda x: x[0] - 1, seed=0),
        "alternatives": ld.find_instanton(
            ld.Problem(wells(0), lambda x: x[0] ** 2, [0.0], 1.0, 16), target=1, starts=2
        ),
    }


def interrupt(figures):
    raise KeyboardInterrupt


def record(folder):
    saved = results()
    for name, call in CALLS.items():
        saved[name] = call.run(0, checkpoint=folder / f"{name}.finished")
        # Small chunks give every sampler a second round to be broken off in.
        with contextlib.suppress(KeyboardInterrupt), chunks_of(256):
            call.run(0, checkpoint=folder / f"{name}.interrupted", callback=interrupt)
    ld.save(saved, folder / "results.pt")
    flags = {name: flags_of(name) for name in re.findall(r"^  (\w+) ", printed_by("--list"), re.M)}
    for name, table in (("interface", interface()), ("flags", flags)):
        lines = ",\n".join(f"{json.dumps(key)}: {json.dumps(value)}" for key, value in table.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")


if __name__ == "__main__":
    record(Path(sys.argv[1]))
