"""What one instanton or saddle adds to a probability or a rate, as a logarithm with its error and its doubts."""

from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

Doubts = dict[str, str]
"""The reasons to warn of a result: one message for each kind."""


def doubt(kind: str, holds: bool | Tensor, message: str) -> Doubts:
    """The doubt of that `kind`, if it `holds`."""
    return {kind: message} if holds else {}


@dataclass(frozen=True)
class Contribution:
    """A logarithm at each ε with its numerical `error`, and the reasons to doubt it."""

    log_value: Tensor
    error: Tensor
    doubts: Doubts = field(default_factory=dict)

    def doubting(self, doubts: Doubts) -> "Contribution":
        """The same with further `doubts`."""
        return replace(self, doubts=self.doubts | doubts)


def doubts_of(terms: list[Contribution]) -> Doubts:
    """The doubts of any of the `terms`."""
    return {kind: message for term in terms for kind, message in term.doubts.items()}


def total(terms: list[Contribution]) -> Contribution:
    """The sum of what the terms are the logarithms of."""
    logs, errors = torch.stack([term.log_value for term in terms]), torch.stack([term.error for term in terms])
    return Contribution(logs.logsumexp(0), (logs.detach().softmax(0) * errors).sum(0), doubts_of(terms))
