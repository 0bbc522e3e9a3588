"""Which layer of a Keras model reads which, in the forms that Keras 2 and Keras 3 write."""

import graphlib
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

from exporters.frontends.keras.file import Config, Weights
from exporters.frontends.keras.use import config_of


class Link(NamedTuple):
    """One output of one use of a layer."""

    layer: str
    use: int
    output: int


@dataclass(frozen=True)
class Step:
    name: str
    use: int
    layer: Config
    weights: Weights
    arguments: list[Any]
    keywords: dict[str, Any]

    @property
    def reads(self) -> list[Link]:
        return list(links_in([self.arguments, self.keywords]))


@dataclass(frozen=True)
class Wiring:
    inputs: dict[Link, Config]
    outputs: list[Link]
    steps: dict[tuple[str, int], Step]

    def needed_for(self, outputs: list[Link]) -> list[Step]:
        """In running order."""
        needs, pending = {}, [link[:2] for link in outputs]
        while pending:
            if (key := pending.pop()) not in needs and key in self.steps:
                needs[key] = [link[:2] for link in self.steps[key].reads]
                pending += needs[key]
        return [self.steps[key] for key in graphlib.TopologicalSorter(needs).static_order() if key in self.steps]


def links_in(value: Any) -> Iterator[Link]:
    if isinstance(value, Link):
        yield value
    elif isinstance(value, list | dict):
        for item in value.values() if isinstance(value, dict) else value:
            yield from links_in(item)


def with_links(value: Any, replace: Callable[[Link], Any]) -> Any:
    if isinstance(value, Link):
        return replace(value)
    if isinstance(value, dict):
        return {key: with_links(item, replace) for key, item in value.items()}
    return [with_links(item, replace) for item in value] if isinstance(value, list) else value


def wiring_of(kind: str, config: Mapping[Any, Any], weights: Weights) -> Wiring:
    layers, seen, stored = config["layers"], Counter[str](), {}
    for layer in layers:
        name, layer_kind = _name(layer), layer["class_name"]
        stored[name] = weights.of_layer(name, layer_kind, seen[layer_kind])
        seen[layer_kind] += 1
    return _chain(config, layers, stored) if kind == "Sequential" else _graph(config, layers, stored)


def _name(layer: Config) -> str:
    return layer.get("name") or layer["config"]["name"]


def _chain(config: Mapping[Any, Any], layers: list[Config], stored: dict[str, Weights]) -> Wiring:
    first = config_of(layers[0])
    built = config.get("build_input_shape")
    shape = first.get("batch_shape") or first.get("batch_input_shape") or built
    link, steps = Link("input", -1, 0), {}
    inputs = {link: {"batch_shape": shape, "dtype": first.get("dtype")}}
    for layer in layers:
        if layer["class_name"] != "InputLayer":
            name = _name(layer)
            steps[name, 0] = Step(name, 0, layer, stored[name], [link], {})
            link = Link(name, 0, 0)
    return Wiring(inputs, [link], steps)


def _graph(config: Mapping[Any, Any], layers: list[Config], stored: dict[str, Weights]) -> Wiring:
    uses = {_name(layer): [_call(node) for node in layer.get("inbound_nodes", ())] for layer in layers}
    ends = [list(links_in(_decoded(config[key]))) for key in ("input_layers", "output_layers")]
    # Keras may count a nested model's own inputs as its first use.
    links = links_in([ends, [list(call) for calls in uses.values() for call in calls]])
    shifted = {link.layer for link in links if link.use >= max(1, len(uses[link.layer]))}
    steps, masks = {}, _masks_of_masking(layers)
    for layer in layers:
        name = _name(layer)
        for use, (arguments, keywords) in enumerate(uses[name], name in shifted):
            kept = {key: value for key, value in keywords.items() if not _is_one_of(masks, key, value)}
            steps[name, use] = Step(name, use, layer, stored[name], arguments, kept)
    configs = {_name(layer): layer["config"] for layer in layers}
    return Wiring({link: configs[link.layer] for link in ends[0]}, ends[1], steps)


def _masks_of_masking(layers: list[Config]) -> set[str]:
    """Find where Keras 3 spelt out a Masking layer's mask, as any(not_equal(x)) of that layer's own input."""

    def readers(kind: str, sources: set[str]) -> set[str]:
        return {_name(layer) for layer in layers if layer["class_name"] == kind and _sources(layer) & sources}

    masked = {source for layer in layers if layer["class_name"] == "Masking" for source in _sources(layer)}
    return readers("Any", readers("NotEqual", masked))


def _sources(layer: Config) -> set[str]:
    return {link.layer for node in layer.get("inbound_nodes", ()) for link in links_in(list(_call(node)))}


def _is_one_of(masks: set[str], key: str, value: Any) -> bool:
    """Such an argument is left out with the Masking layer, whose translator warns of it."""
    sources = {link.layer for link in links_in(value)}
    return key.endswith("mask") and bool(sources) and sources <= masks


def _call(node: Any) -> tuple[list[Any], dict[str, Any]]:
    if isinstance(node, dict):
        return _decoded(node["args"]), _decoded(node["kwargs"])
    # Keras 2 lists the first argument's tensors, and each carries the other arguments.
    entries = [node] if isinstance(node[0], str) else node
    first = next(entry for entry in (*entries, *entries[0]) if isinstance(entry[0], str))
    tensors = _decoded(entries)
    return [tensors[0] if len(tensors) == 1 else tensors], _decoded(first[3]) if len(first) > 3 else {}


def _decoded(value: Any) -> Any:
    if isinstance(value, list):
        if len(value) in (3, 4) and isinstance(value[0], str) and isinstance(value[1], int):
            return value[2] if value[0] == "_CONSTANT_VALUE" else Link(*value[:3])
        return [_decoded(item) for item in value]
    if not isinstance(value, dict):
        return value
    kind, inner = value.get("class_name"), value.get("config")
    if kind == "__keras_tensor__" and inner:
        return Link(*inner["keras_history"])
    if kind in ("__tensor__", "__numpy__") and inner:
        return inner["value"]
    if kind == "__tuple__":
        return _decoded(value.get("items") or (inner["value"] if isinstance(inner, dict) else inner) or [])
    if kind == "__ellipsis__":
        return ...
    bounds = inner if kind == "__slice__" else value
    if isinstance(bounds, dict) and bounds.keys() == {"start", "stop", "step"}:
        return slice(bounds["start"], bounds["stop"], bounds["step"])
    return {key: _decoded(item) for key, item in value.items()}
