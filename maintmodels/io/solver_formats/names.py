"""Names for Pyomo components that every reader of LP and MPS files accepts."""

import re
import unicodedata
from collections import Counter
from typing import Any

# CBC reads names of up to 100 characters. This leaves room for a counter and for a row's prefix.
_LONGEST = 80
# Names that a reader would take for a number or for a word of the format.
_MISREAD = re.compile(
    r"(\d|e\d|inf|nan|[cr]_[elu]_).*|e?|min(imi[sz]e|imum)?|max(imi[sz]e|imum)?|st|subject|such"
    r"|bounds?|free|gen(erals?)?|int(egers?)?|bin(ary|aries)?|semis?|sos[12]?|s[12]|end(ata)?"
    r"|name|rows|columns|rhs|ranges|objsense|marker|mark\d+|quadobj|q(c?matrix|section)"
    r"|[cr]section|indicators|gencons|pwl(obj|nam|con)?|sets|lazy|user|one_var_constant",
    re.IGNORECASE,
)


class Names:
    """Gives each component a name of its own: `stock["main seal", 3]` is `stock(main_seal,3)`."""

    def __init__(self) -> None:
        self.given: dict[int, str] = {}
        self.uses: Counter[str] = Counter()

    def __call__(self, component: Any) -> str:
        if id(component) not in self.given:
            name = _readable(component)[:_LONGEST]
            if _MISREAD.fullmatch(name):
                name = f"_{name}"
            self.uses[name] += 1
            # No readable name holds a "#", so a numbered one can't collide with it.
            number = self.uses[name]
            self.given[id(component)] = name if number == 1 else f"{name}#{number}"
        return self.given[id(component)]


def _readable(component: Any) -> str:
    family = component.parent_component()
    name = plain(family.local_name) or "_"
    if family.is_indexed():
        index = component.index()
        parts = index if isinstance(index, tuple) else (index,)
        name += f"({','.join(plain(str(part)) for part in parts)})"
    block = component.parent_block()
    return name if block.parent_block() is None else f"{_readable(block)}.{name}"


def plain(text: str) -> str:
    """Letters lose their accents, and each run of anything else but digits becomes one "_"."""
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return re.sub(r"[^A-Za-z0-9]+", "_", bare).strip("_")[:_LONGEST]
