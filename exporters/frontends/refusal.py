"""Collects all that a model cannot carry to the board, for one message that names each operator once."""

from typing import TypeVar

from tinyml_smolk.errors import InputError

Output = TypeVar("Output")

_CURE = "Replace them with operators listed in docs/reference/operators.md."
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


def wanted_outputs(outputs: dict[str, Output], wanted: str | None) -> dict[str, Output]:
    """Those that `--output` names, so that a branch that it drops cannot cause a refusal."""
    if wanted is None:
        return outputs
    names = [wanted] if wanted in outputs else [name.strip() for name in wanted.split(",")]
    if not set(names) <= set(outputs):
        raise InputError(f"The model has no output {wanted!r}.", f"Give --output one of: {', '.join(outputs)}.")
    return {name: outputs[name] for name in names}
