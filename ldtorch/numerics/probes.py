"""Where release 0.1.0 told the authors of models to find `probe`."""

from ldtorch.binding.probes import probe

__all__ = ["probe"]
