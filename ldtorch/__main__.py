"""`python -m ldtorch`: run an experiment that comes with the package, or check this machine."""

import ast
import runpy
import sys
from pathlib import Path

_MAIN_EXAMPLE = "lotka_volterra"
_USAGE = f"""usage: python -m ldtorch [name] [flags]
       python -m ldtorch check [--device cuda] [--quick]

With no name it runs {_MAIN_EXAMPLE}. `python -m ldtorch NAME --help` shows an experiment's flags.
`check` runs every kind of model and call on this machine, against closed forms.
"""


def _scripts() -> dict[str, Path]:
    package = Path(__file__).parent
    # A wheel holds the experiments inside the package, and a checkout beside it.
    folder = package / "experiments" if (package / "experiments").is_dir() else package.parent / "experiments"
    return {script.stem: script for script in sorted(folder.glob("[a-z]*.py"))}


def _listing(scripts: dict[str, Path]) -> str:
    summaries = {name: ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "" for name, path in scripts.items()}
    return "\n".join(f"  {name:<22}{summary.splitlines()[0]}" for name, summary in summaries.items())


def main(arguments: list[str]) -> int:
    """List the experiments, or run one or the check with the remaining `arguments` as its flags."""
    if arguments[:1] == ["check"]:
        from ldtorch.check import table

        return table.main(arguments[1:])
    scripts = _scripts()
    if arguments[:1] in (["list"], ["--list"], ["--help"], ["-h"]):
        print(f"{_USAGE}\n{_listing(scripts)}")
        return 0
    name, *flags = arguments if arguments and not arguments[0].startswith("-") else [_MAIN_EXAMPLE, *arguments]
    if name not in scripts:
        print(f"There is no experiment {name!r}. Choose from:\n{_listing(scripts)}", file=sys.stderr)
        return 2
    sys.argv = [name, *flags]
    runpy.run_path(str(scripts[name]), run_name="__main__")
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
