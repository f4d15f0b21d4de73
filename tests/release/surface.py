"""Compares what two versions offer. The newer may add, and may take nothing away."""

POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
NAMED = ("POSITIONAL_OR_KEYWORD", "KEYWORD_ONLY")
# Defaults that Poplar now chooses. Without Gaussian noise the stride is still 1.
_CHOSEN = {"stride": "None"}


def lost_members(old, new, path=""):
    """The members of one JSON document that another lacks, or has with another type."""
    if isinstance(old, dict) and isinstance(new, dict):
        lost = [f"{path}.{name}" for name in old if name not in new]
        pairs = [(old[name], new[name], f"{path}.{name}") for name in old if name in new]
    elif isinstance(old, list) and isinstance(new, list):
        lost = [f"{path}[0]"] if old and not new else []
        pairs = [(*pair, f"{path}[{i}]") for i, pair in enumerate(zip(old, new, strict=False))]
    else:
        return [] if type(old) is type(new) or {type(old), type(new)} == {int, float} else [path]
    return lost + [member for pair in pairs for member in lost_members(*pair)]


def breaks(old, new):
    """What a program could use in one output of describe.py, and cannot in another."""
    found = [f"{path} is gone" for path in old if path not in new]
    for path in old.keys() & new.keys():
        for aspect, before in old[path].items():
            after = new[path].get(aspect)
            if before != after and (after is None or not _STILL_SERVES[aspect](before, after)):
                found.append(f"{path}: {aspect} changed from {before} to {after}")
    return found


def _takes_every_call(before, after):
    # A constructor that took private arguments was never for programs to call.
    if before is None or any(each["name"].startswith("_") for each in before):
        return True
    by_name = {each["name"]: each for each in after}
    for place, old in enumerate(before):
        new = by_name.get(old["name"])
        if old["kind"] in POSITIONAL:
            at_place = after[place] if place < len(after) else None
            if at_place is None or at_place["kind"] not in POSITIONAL:
                return False
            if old["kind"] in NAMED and at_place is not new:
                return False
            new = at_place
        if new is None or (old["kind"] in NAMED and new["kind"] not in NAMED):
            return False
        defaults = (old["default"], _CHOSEN.get(old["name"], old["default"]))
        if not old["required"] and (new["required"] or new["default"] not in defaults):
            return False
    return sum(each["required"] for each in after) <= sum(each["required"] for each in before)


_STILL_SERVES = {
    "parameters": _takes_every_call,
    "value": lambda *_: False,
    "switch": lambda *_: False,
    "bases": lambda before, after: set(before) <= set(after),
    "choices": lambda before, after: not after or set(after) >= set(before) != set(),
    "required flags": lambda before, after: set(after) <= set(before),
    "arguments": lambda before, after: len(after) >= len(before) and sum(after) <= sum(before),
}
