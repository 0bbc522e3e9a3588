"""How a frontend or a backend says what it does with each operator."""

from typing import Generic, TypeVar

from exporters.graph.node import AnyNode, Node
from tinyml_smolk.errors import CheckError

Entry = TypeVar("Entry")


def operators_in(family: type[AnyNode]) -> list[type[AnyNode]]:
    """The operators are the classes with no subclass; the classes above them are families."""
    members = family.__subclasses__()
    return [found for member in members for found in operators_in(member)] if members else [family]


class OperatorTable(Generic[Entry]):
    """An entry for each operator class, or the reason why that operator never comes here.

    A lookup takes the exact class, so an operator without an entry is an error and never gets its family's code.
    """

    def __init__(self, user: str, entries: dict[type[Node], Entry], absent: dict[type[Node], str]) -> None:
        self.user, self.entries, self.absent = user, entries, absent

    def __getitem__(self, node: Node) -> Entry:
        if type(node) not in self.entries:
            reason = self.absent.get(type(node), "it has no entry")
            raise CheckError(
                f"{self.user} cannot take {node.kind} at {node.name or 'an unnamed layer'}: {reason}.",
                "This is a fault of the exporter; please report it with the model.",
            )
        return self.entries[type(node)]

    def undecided(self) -> set[type[Node]]:
        return set(operators_in(Node)) - set(self.entries) - set(self.absent)
