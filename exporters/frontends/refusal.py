"""Collects all that a model cannot carry to the board, for one message that names each operator once."""

from tinyml_smolk.errors import InputError

_CURE = "Replace them with operators listed in docs/own-model.md."
_LONGEST_NAME = 60


class Faults:
    def __init__(self) -> None:
        self._found: dict[str, list[tuple[str, str]]] = {}

    def __bool__(self) -> bool:
        return bool(self._found)

    def add(self, operator: str, layer: str, reason: str) -> None:
        self._found.setdefault(operator, []).append((layer, reason))

    def listed(self) -> str:
        entries = []
        for operator, uses in self._found.items():
            where = f"{'at' if len(uses) == 1 else 'first at'} {uses[0][0][-_LONGEST_NAME:]}"
            reasons = list(dict.fromkeys(reason for _, reason in uses))[:2]
            entries.append(f"{operator} ({len(uses)}, {where}): {', or '.join(reasons)}")
        return "; ".join(entries)

    def refuse(self, cure: str = _CURE) -> None:
        if self:
            raise InputError(f"These operators cannot be exported: {self.listed()}.", cure)
