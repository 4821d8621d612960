"""A value as one tensor of bytes, for another rank. Its tensors stay raw, and only what holds them is pickled."""

import io
import pickle
from typing import Any

import torch
from torch import Tensor

_LENGTH_BYTES = 8


def pack(value: Any, device: torch.device) -> Tensor:
    """`value` as bytes on `device`. Its tensors lose their graph and keep their layout, on which rounding depends."""
    contents: list[Tensor] = []

    class Packer(pickle.Pickler):
        def persistent_id(self, item: Any) -> Any:
            if not isinstance(item, Tensor):
                return None
            order = sorted(range(item.ndim), key=item.stride, reverse=True)
            laid_out = item.detach().permute(order).resolve_conj().clone(memory_format=torch.contiguous_format)
            contents.append(laid_out.view(-1).view(torch.uint8).to(device))
            return item.dtype, tuple(laid_out.shape), order, len(contents[-1])

    Packer(outline := io.BytesIO()).dump(value)
    head = bytearray(outline.tell().to_bytes(_LENGTH_BYTES) + outline.getvalue())
    return torch.cat([torch.frombuffer(head, dtype=torch.uint8).to(device), *contents])


def unpack(parcel: Tensor, device: torch.device) -> Any:
    """The value in `parcel`, with its tensors on `device`. Bytes after its end are ignored."""
    read = _LENGTH_BYTES + int.from_bytes(parcel[:_LENGTH_BYTES].tolist())

    class Unpacker(pickle.Unpickler):
        def persistent_load(self, description: Any) -> Tensor:
            nonlocal read
            dtype, shape, order, length = description
            tensor = torch.empty(shape, dtype=dtype, device=device)
            tensor.view(-1).view(torch.uint8).copy_(parcel[read : (read := read + length)])
            return tensor.permute([order.index(axis) for axis in range(len(order))])

    return Unpacker(io.BytesIO(parcel[_LENGTH_BYTES:read].cpu().numpy().tobytes())).load()
