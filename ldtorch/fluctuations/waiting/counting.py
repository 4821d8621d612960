"""Which saddles a wait counts, where symmetries make copies of them."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ldtorch.errors import InputError
from ldtorch.fluctuations.contribution import doubt, total
from ldtorch.fluctuations.waiting.channels import Channel
from ldtorch.fluctuations.waiting.copies import images_of
from ldtorch.fluctuations.waiting.hopping import Wait
from ldtorch.models.system import System
from ldtorch.transitions.mam.frame import CLOSE
from ldtorch.transitions.paths.basins import is_first

THROUGH = ("auto", "saddle", "copies")


@torch.no_grad()
def with_copies(wait: Wait, system: System, channels: list[Channel], eps: Tensor, through: str) -> Wait:
    """The `wait` over the `channels`, and over the copies of their saddles that lead to the end, or over all."""
    symmetries, (rest, top) = channels[0].symmetries, channels[0].transition.fixed_points[:2]
    if symmetries is None or not 0 < rest.neutral == top.neutral:
        message = "Copies of the saddle are counted only if the same continuous symmetries move it and the start."
        if through == "copies":
            raise InputError(f"{message} Leave out through, or count them by hand.")
        doubts = doubt("copies", through == "auto" and rest.neutral > 0, f"{message} This is the rate through one.")
        return replace(wait, rate=wait.rate.doubting(doubts))
    every, counted, rates, whole = symmetries.across.T[:0], [], [], []
    for channel in channels:
        ends = torch.stack([channel.saddle.state, channel.transition.path[-1].detach().flatten()])
        saddles, arrivals = images_of(system, symmetries, ends).unbind(1)
        size = saddles[0].norm()
        if (torch.cdist(saddles[:1], every) < CLOSE * size).any():
            continue
        is_counted = ((arrivals - arrivals[0]).norm(dim=1) < CLOSE * size) | (through == "copies")
        own, copies = (each[is_first(each, CLOSE * float(size))] for each in (saddles[is_counted], saddles))
        rate, every = channel.rate(eps), torch.cat([every, copies])
        counted += [channel.saddle.state[None], symmetries.state(own[1:])]
        rates.append(replace(rate, log_value=rate.log_value + math.log(len(own))))
        whole.append(replace(rate, log_value=rate.log_value + math.log(len(copies))))
    states, rate = torch.cat(counted), total(rates)
    factor = float((total(whole).log_value - rate.log_value).exp().max())
    message = (
        f"This is one over the rate through {len(states)} of {len(every)} symmetric copies of the saddle. The others "
        f"lead to relabelled or mirrored copies of end, and the wait for any of those is {factor:.3g} times shorter. "
        "Give through='copies' for that wait, or through='saddle' for this one."
    )
    doubts = wait.rate.doubts | doubt("copies", through == "auto" and len(states) < len(every), message)
    return replace(wait, rate=rate.doubting(doubts), saddles=states, copies=len(every))
