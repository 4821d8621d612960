"""The shape that every experiment shares: flags, an output folder, a log and pictures."""

import argparse
import json
import os
import sys
import time
from pathlib import Path
from typing import Any, Self

import torch
from torch import Tensor

from ldtorch.runtime.job import copies, has_joined, is_first_rank
from ldtorch.runtime.progress import Callback
from ldtorch.runtime.ranks import Ranks
from ldtorch.runtime.storage import save


class Study:
    """A training-style run. Each keyword becomes a flag, and then an attribute.

    Every study also takes `--device`, `--dtype`, `--seed`, `--out`, `--resume` and `--quick`. `quick` holds the
    defaults that replace the usual ones under `--quick`. The output folder gets `settings.json`, `log.jsonl`,
    the pictures and results, and `checkpoints/`.
    """

    def __init__(
        self, name: str, description: str | None, quick: dict[str, Any] | None = None, **defaults: Any
    ) -> None:
        parser = _parser(name, description, defaults)
        if parser.parse_args().quick:
            parser.set_defaults(**(quick or {}))
        self.settings = vars(parser.parse_args())
        # Slurm starts a requeued job with the same flags, and it must not delete its own checkpoints.
        self.settings["resume"] |= int(os.environ.get("SLURM_RESTART_COUNT") or 0) > 0
        self.out = Path(self.settings["out"])
        self.device = torch.device(self.settings["device"])
        self.dtype: torch.dtype = getattr(torch, self.settings["dtype"])
        self.began = time.monotonic()
        if is_first_rank():
            (self.out / "checkpoints").mkdir(parents=True, exist_ok=True)
            (self.out / "settings.json").write_text(json.dumps(self.settings, indent=2) + "\n")
            if not self.settings["resume"]:
                for stale in (self.out / "log.jsonl", *self.out.glob("checkpoints/*.checkpoint*")):
                    stale.unlink(missing_ok=True)
        if has_joined():  # no rank may read a checkpoint that the first is about to delete
            Ranks(torch.distributed.group.WORLD).share(None)

    @classmethod
    def once(cls, name: str, description: str | None, quick: dict[str, Any] | None = None, **defaults: Any) -> Self:
        """A study that refuses to run as several copies, unless they have joined a group with `ld.torchrun_group()`."""
        if copies() > 1 and not has_joined():
            _parser(name, description, defaults).parse_args()  # --help works anywhere
            sys.exit(
                f"{name} was started as {copies()} processes that share no group, so they would be duplicates of one "
                "run, writing to one folder. Start one process. A script that calls ld.torchrun_group() can share its "
                "work among the ranks of torchrun."
            )
        return cls(name, description, quick, **defaults)

    def __getattr__(self, name: str) -> Any:
        try:
            return self.__dict__["settings"][name]
        except KeyError:
            raise AttributeError(name) from None

    def tensor(self, value: Any) -> Tensor:
        """`value` in the study's dtype, on its device."""
        return torch.as_tensor(value, dtype=self.dtype, device=self.device)

    def tracked(self, stage: str) -> dict[str, Any]:
        """The `callback` and `checkpoint` arguments for one long call, to be passed with `**`."""
        return {"callback": self.logger(stage), "checkpoint": self.checkpoint(stage)}

    def checkpoint(self, stage: str) -> Path:
        """The checkpoint file of one long call."""
        return self.out / "checkpoints" / f"{stage}.checkpoint"

    def logger(self, stage: str) -> Callback:
        """A callback that appends each iteration's figures to the log."""
        return lambda figures: self.log(stage, **figures)

    def log(self, stage: str, **figures: Any) -> None:
        """Append one line to `log.jsonl`."""
        if is_first_rank():
            line = {"stage": stage, "seconds": round(time.monotonic() - self.began, 3), **figures}
            with (self.out / "log.jsonl").open("a") as file:
                file.write(json.dumps(line, default=lambda value: value.tolist()) + "\n")

    def report(self, text: str, **figures: Any) -> None:
        """Print a finding, and log it with its figures."""
        self.log("report", text=text, **figures)
        if is_first_rank():
            print(text, flush=True)

    def save(self, name: str, result: Any) -> None:
        """Save a result as `<name>.pt`."""
        if is_first_rank():
            save(result, self.out / f"{name}.pt")

    def picture(self, name: str, figure: Any) -> None:
        """Write a matplotlib figure as `<name>.png`, and close it."""
        from matplotlib import pyplot

        if is_first_rank():
            figure.savefig(self.out / f"{name}.png", dpi=110)
            print(f"wrote {self.out / f'{name}.png'}", flush=True)
        pyplot.close(figure)


def _parser(name: str, description: str | None, defaults: dict[str, Any]) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    for key, default in defaults.items():
        flag = f"--{key.replace('_', '-')}"
        if isinstance(default, bool):
            parser.add_argument(flag, action=argparse.BooleanOptionalAction, default=default, help=" ")
        elif isinstance(default, (list, tuple)):
            parser.add_argument(flag, type=type(default[0]), nargs="+", default=default, help=" ")
        else:
            parser.add_argument(flag, type=type(default), default=default, help=" ")
    parser.add_argument("--device", default="cpu", help="where to compute")
    parser.add_argument("--dtype", default="float64", choices=["float32", "float64"], help="the precision")
    parser.add_argument("--seed", type=int, default=0, help="the seed of any sampling")
    parser.add_argument("--out", default=f"runs/{name}", help="the output folder")
    parser.add_argument("--resume", action="store_true", help="carry on from the checkpoints in the output folder")
    parser.add_argument("--quick", action="store_true", help="a small run of a few seconds")
    return parser
