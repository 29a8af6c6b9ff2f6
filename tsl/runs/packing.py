"""Records as compressed bytes: small in memory, quick to send to a worker, and ready to store."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from datamodules.errors import InputError
from tsl.runs.codec import Maker, build, decode, encode

CODEC = "zstd"
LEVEL = -1  # packing is the largest part of a day's update; 1 takes half as long again for 9% less


@dataclass(frozen=True)
class Packed:
    """The codec's block of arrays, and then its JSON."""

    data: np.ndarray  # of bytes
    size: int  # once unpacked
    block_size: int

    @classmethod
    def of(cls, content: Any) -> "Packed":
        import pyarrow

        text, block = encode(content)
        block_size = len(block)
        block += text.encode()
        data = pyarrow.Codec(CODEC, LEVEL).compress(block, asbytes=True)
        return cls(np.frombuffer(data, np.uint8), len(block), block_size)

    def unpacked(self, make: Maker = build) -> Any:
        import pyarrow

        raw = np.frombuffer(pyarrow.Codec(CODEC).decompress(self.data, self.size), np.uint8)
        try:
            return decode(raw[self.block_size :].tobytes().decode(), raw, make)
        except (KeyError, TypeError):
            raise InputError(
                "The run has parts that this tsl does not know; upgrade tsl."
            ) from None
