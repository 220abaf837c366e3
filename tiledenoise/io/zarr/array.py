"""The Zarr arrays that we write.

Chunks are encoded here, on the calling thread, and not by zarr-python. So a worker uses one core,
the metadata can be written last, and a missing chunk is an error instead of a silent fill value.
"""

import json
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tiledenoise.io import storage
from tiledenoise.io.regions import Shape, cell, extent, overlap, touched, whole
from tiledenoise.io.sources import Pixels, decoding
from tiledenoise.tiling.raster import Region

_BLOSC = {"cname": "zstd", "clevel": 1, "blocksize": 0}
_SCRATCH_BLOSC = {"cname": "lz4", "clevel": 1, "blocksize": 0}
_LITTLE = {"name": "bytes", "configuration": {"endian": "little"}}
_ABSENT = 2**64 - 1
SHARD_ABOVE = 2048
"""An array of more chunks than this is sharded."""


def chunk_shape(shape: Sequence[int], axes: str) -> Shape:
    """About a quarter of a million pixels: flat for images, thick for volumes."""
    sizes = dict(zip(axes, shape, strict=True))
    if sizes.get("Z", 1) > 1:
        edges = {"Z": 16, "Y": 128, "X": 128}
    else:
        edges = {"Y": 512, "X": 512} if "Y" in axes and "X" in axes else {"Y": 2**18, "X": 2**18}
    while math.prod(edges.values()) * sizes.get("S", 1) > 2**21 and edges["X"] > 32 and "Y" in axes:
        edges |= {"Y": edges["Y"] // 2, "X": edges["X"] // 2}
    return tuple(n if axis == "S" else min(n, edges.get(axis, 1)) for axis, n in sizes.items())


def shard_shape(shape: Sequence[int], chunks: Shape, axes: str) -> Shape | None:
    counts = [-(-n // c) for n, c in zip(shape, chunks, strict=True)]
    if math.prod(counts) <= SHARD_ABOVE:
        return None
    joined = {"Z": 2, "Y": 2, "X": 2} if "Z" in axes and chunks[axes.index("Z")] > 1 else {"Y": 4, "X": 4}
    shards = tuple(c * min(n, joined.get(axis, 1)) for c, n, axis in zip(chunks, counts, axes, strict=True))
    return None if shards == chunks else shards


def write_json(path: str, document: Mapping[str, Any]) -> None:
    storage.write_bytes(path, json.dumps(document, indent=1).encode())


def write_group(path: str, attributes: Mapping[str, Any], version: int) -> None:
    if version == 3:
        document = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        write_json(storage.join(path, "zarr.json"), document)
    else:
        write_json(storage.join(path, ".zattrs"), attributes)
        write_json(storage.join(path, ".zgroup"), {"zarr_format": 2})


class ChunkArray(Pixels):
    """A Zarr array as a sink for tiles that are whole multiples of `grain`, and as a source."""

    def __init__(
        self,
        path: str,
        shape: Sequence[int],
        dtype: Any,
        chunks: Sequence[int],
        shards: Shape | None = None,
        *,
        version: int = 3,
        blosc: Mapping[str, Any] = _BLOSC,
    ) -> None:
        super().__init__(shape, dtype, chunks)
        self.path, self.shards, self.version, self.blosc = path, shards, version, blosc
        self.grain = shards or self.chunks
        self._stored = self.dtype.newbyteorder("<")
        self._per_shard = tuple(g // c for g, c in zip(self.grain, self.chunks, strict=True))

    @classmethod
    def for_image(
        cls, path: str, shape: Sequence[int], dtype: Any, axes: str, version: int = 3
    ) -> "ChunkArray":
        chunks = chunk_shape(shape, axes)
        shards = shard_shape(shape, chunks, axes) if version == 3 else None
        return cls(path, shape, dtype, chunks, shards, version=version)

    def _key(self, index: Sequence[int]) -> str:
        return storage.join(self.path, "c" if self.version == 3 else "", *map(str, index))

    def _encode(self, values: np.ndarray) -> bytes:
        from imagecodecs import blosc_encode

        if values.shape != self.chunks:
            values = np.pad(values, [(0, c - n) for c, n in zip(self.chunks, values.shape, strict=True)])
        return blosc_encode(
            np.ascontiguousarray(values, self._stored),
            self.blosc["clevel"],
            compressor=self.blosc["cname"],
            shuffle=1,
            typesize=self.dtype.itemsize,
            numthreads=1,
        )

    def _encode_shard(self, values: np.ndarray) -> bytes:
        table = np.full((*self._per_shard, 2), _ABSENT, "<u8")
        parts, offset = [], 0
        for index in touched(whole(values.shape), self.chunks):
            parts.append(self._encode(values[cell(index, self.chunks, values.shape)]))
            table[index] = offset, len(parts[-1])
            offset += len(parts[-1])
        from google_crc32c import value as crc32c

        return b"".join([*parts, table.tobytes(), crc32c(table.tobytes()).to_bytes(4, "little")])

    def __setitem__(self, region: Region, tile: np.ndarray, /) -> None:
        encode = self._encode_shard if self.shards else self._encode
        for index in touched(region, self.grain):
            place = cell(index, self.grain, self.shape)
            values = tile[overlap(place, region)]
            if values.shape != extent(place):
                raise ValueError(f"the tile {region} is not made of whole stored blocks of {self.grain}")
            storage.write_bytes(self._key(index), encode(values))

    def _decode(self, index: Shape) -> np.ndarray:
        from imagecodecs import blosc_decode

        outer, inner = zip(*map(divmod, index, self._per_shard), strict=True)
        key = self._key(outer)
        with decoding(key):
            span = []
            if self.shards:
                table = storage.read_bytes(key, -16 * math.prod(self._per_shard) - 4)[:-4]
                span = np.frombuffer(table, "<u8").reshape(*self._per_shard, 2)[inner].tolist()
            content = blosc_decode(storage.read_bytes(key, *span), numthreads=1)
            return np.frombuffer(content, self._stored).reshape(self.chunks)

    def __getitem__(self, region: Region, /) -> np.ndarray:
        result = np.empty(extent(region), self.dtype)
        for index in touched(region, self.chunks):
            place = cell(index, self.chunks, self.shape)
            result[overlap(place, region)] = self._decode(index)[overlap(region, place)]
        return result

    def _codecs(self) -> list[dict[str, Any]]:
        blosc = {**self.blosc, "shuffle": "shuffle", "typesize": self.dtype.itemsize}
        codecs = [_LITTLE, {"name": "blosc", "configuration": blosc}]
        if not self.shards:
            return codecs
        index = {"index_codecs": [_LITTLE, {"name": "crc32c"}], "index_location": "end"}
        sharding = {"chunk_shape": self.chunks, "codecs": codecs, **index}
        return [{"name": "sharding_indexed", "configuration": sharding}]

    def describe(
        self, attributes: Mapping[str, Any], dimensions: Sequence[str] | None, fill: float | None = 0
    ) -> None:
        """Write the metadata, which turns the chunks into an array that others can open."""
        if self.version == 2:
            write_json(storage.join(self.path, ".zattrs"), attributes)
            document = {
                "chunks": self.chunks,
                "dtype": self._stored.str,
                "compressor": {"id": "blosc", **self.blosc, "shuffle": 1},
                "filters": None,
                "order": "C",
                "dimension_separator": "/",
                "fill_value": None if fill is None else self._fill_value(fill),
            }
        else:
            document = {
                "node_type": "array",
                "data_type": self.dtype.name,
                "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": self.grain}},
                "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
                "codecs": self._codecs(),
                "fill_value": self._fill_value(fill or 0),
                "attributes": attributes,
            } | ({"dimension_names": dimensions} if dimensions else {})
        name = "zarr.json" if self.version == 3 else ".zarray"
        write_json(
            storage.join(self.path, name), {"zarr_format": self.version, "shape": self.shape, **document}
        )

    def _fill_value(self, fill: float) -> float | str:
        if self.dtype.kind == "f":
            return float(fill) if math.isfinite(fill) else json.dumps(float(fill))
        limits = np.iinfo(self.dtype)
        return int(fill) if limits.min <= fill <= limits.max else 0


def scratch_array(
    path: str, shape: Sequence[int], dtype: Any, axes: str, grain: Sequence[int] | None = None
) -> ChunkArray:
    """A quickly compressed array for intermediate results. Nothing is created until a tile is assigned."""
    flat = chunk_shape(shape, axes.replace("Z", "z") if "Y" in axes else axes)
    if grain is None:
        return ChunkArray(path, shape, dtype, flat, blosc=_SCRATCH_BLOSC)
    # One file per grain, in chunks small enough to read a row of TIFF tiles or a halo from.
    chunks = [_part(*lengths) for lengths in zip(grain, shape, flat, strict=True)]
    shards = tuple(-(-min(g, n) // c) * c for g, n, c in zip(grain, shape, chunks, strict=True))
    return ChunkArray(path, shape, dtype, chunks, shards, blosc=_SCRATCH_BLOSC)


def _part(grain: int, length: int, ideal: int) -> int:
    """A chunk length near `ideal` that fits a whole number of times in `grain`."""
    if grain >= length:
        return ideal
    return min((n for n in range(1, grain + 1) if grain % n == 0), key=lambda n: max(n / ideal, ideal / n))
