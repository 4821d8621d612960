"""Small chunks, so that a short run has several rounds."""

from dataclasses import replace
from unittest import mock

from ldtorch.tuning import TABLE


def chunks_of(numbers):
    return mock.patch.dict(TABLE, cpu=replace(TABLE["cpu"], particles=numbers))
