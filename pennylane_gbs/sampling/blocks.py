"""Independent groups of modes, each with its own sampler."""

from dataclasses import fields

import numpy as np

from ..errors import LimitError
from ..gaussian.light import Light
from ..types import Array
from .base import Sampler
from .chain_rule import Heterodyned, Purified
from .records import ClickRecord, CountRecord, Record


class Blocks:
    """Its record holds what is known of all blocks, with zeros where a block has nothing to add."""

    def __init__(self, parts: list[tuple[Array, Sampler]], light: Light) -> None:
        self.parts, self.modes, self.entries = parts, light.modes, light.modes
        thermal = light.emitted.bargmann.thermal
        self.mixed = np.zeros(light.modes, dtype=bool) if thermal is None else thermal.any(axis=0)
        self.seconds = sum(sampler.seconds for _, sampler in parts)

    def draw(self, rng: np.random.Generator, shots: int, for_source: bool = False) -> Record:
        try:
            records = [sampler.draw(rng, shots).dense() for _, sampler in self.parts]
        except LimitError as error:
            vars(error).pop("finished", None)  # those rows are of one block only
            raise
        kind = self._common_kind(records)
        if kind is ClickRecord:
            records = [ClickRecord(record.outcomes("threshold")) for record in records]
        tables: dict[str, Array] = {}
        for (modes, _), record in zip(self.parts, records, strict=True):
            for name in record.tables.keys() & {each.name for each in fields(kind)}:
                if name not in tables:
                    tables[name] = np.zeros((shots, self.modes), record.tables[name].dtype)
                tables[name][:, modes] = record.tables[name]
        return kind(**tables)

    def _common_kind(self, records: list[Record]) -> type[Record]:
        if not all(isinstance(record, CountRecord) for record in records):
            return ClickRecord
        pairs = zip(self.parts, records, strict=True)
        mixed = [record for (modes, _), record in pairs if self.mixed[modes].any()]
        if mixed and all(isinstance(record, Purified) for record in mixed):
            return Purified
        return Heterodyned if any(isinstance(x, Heterodyned) for x in records) else CountRecord
