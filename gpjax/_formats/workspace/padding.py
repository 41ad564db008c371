"""Room in a patched workspace's arrays for whatever signal another patch may add.

The sizes follow from the backgrounds, so all the patches that keep the same channels give models of
one shape, which share compiled code.
"""

from collections import Counter

import numpy as np

from gpjax._model.constraints import Room, bucket
from gpjax._model.description import Description, Factor, NormSys

# A signal may have this many nuisances of its own. It may also have this many normsys, and as many
# histosys, that no background has in that form.
_OWN, _TERMS = 8, 32
# The arrays that a signal's systematics and its own staterror need, and a cut into a wide prior.
_PARTS = (
    *("polynomials up", "polynomials down", "shapes odd", "shapes even", "shapes width"),
    *("local_factors", "factors of a cell", "cut"),
)


def leave_room(room: Room, description: Description) -> None:
    if not description.parameters and not description.per_channel:
        return  # Independent channels have one shape already.
    signals = {(p.name, p.regions) for p in description.processes if p.is_signal}
    terms, shared = Counter[str](), set[str]()
    for effect in description.effects:
        names = [effect.process] if isinstance(effect.process, str) else effect.process
        if not signals.issuperset(zip(names, np.atleast_1d(effect.regions).tolist(), strict=True)):
            shared.add(effect.parameter)
            if not isinstance(effect, Factor):
                terms["polynomials" if isinstance(effect, NormSys) else "shapes"] += 1
    own = max(len(description.parameters) - len(shared), 1)
    size = room.size("shared", bucket(len(shared) + -(-own // _OWN) * _OWN))
    for block in ("polynomials", "shapes"):
        room.size(block, min(size, bucket(terms[block] + _TERMS)))

    rows = Counter(p.regions for p in description.processes if not p.is_signal)
    room.size("rows", bucket(max(rows.values(), default=0) + 1, 2))
    sizes = [len(region.channels) for region in description.regions]
    region_of, layers = np.repeat(np.arange(len(sizes)), sizes), np.zeros(sum(sizes), int)
    for family in description.per_channel:
        if not signals.issuperset((x.process, region_of[x.channels[0]]) for x in family.effects):
            layers[family.channels] += 1
    room.size("layers", layers.max() + 1)
    for name in _PARTS:
        room.size(name, 1)
