"""Matrix products, Einsum, attention, and the linear transforms that are products with a constant."""

import math
from collections.abc import Hashable, Sequence
from typing import NamedTuple

import numpy as np

from exporters.frontends import limits
from exporters.frontends.onnx.algebra import add, multiply, reduced, scaled
from exporters.frontends.onnx.arithmetic import softmax
from exporters.frontends.onnx.arranging import transposed
from exporters.frontends.onnx.call import Call, Converter, UnsupportedError
from exporters.graph import Node, Shape, Window, ops
from exporters.graph.layouts import reshaped

Labels = Sequence[Hashable]
Tensor = Node | np.ndarray

_MOST_DOT_PRODUCTS = 16  # model.tflite spends three operators on each matrix, so more are multiplied and summed


class Term(NamedTuple):
    """A tensor with a label for each axis, as in an Einsum."""

    tensor: Tensor
    labels: Labels

    def viewed(self, shape: Shape, labels: Labels) -> "Term":
        tensor = self.tensor
        return Term(reshaped(tensor, shape) if isinstance(tensor, Node) else tensor.reshape(shape), labels)

    @property
    def sizes(self) -> dict[Hashable, int]:
        """Axes of one value are left out, since they broadcast."""
        return {label: size for label, size in zip(self.labels, self.tensor.shape, strict=True) if size > 1}

    def summed_to(self, wanted: Labels) -> "Term":
        tensor = self.tensor
        axes = tuple(axis for axis, label in enumerate(self.labels) if label not in wanted and label in self.sizes)
        if axes:
            tensor = reduced(tensor, axes, "sum") if isinstance(tensor, Node) else tensor.sum(axes, keepdims=True)
        sizes = Term(tensor, self.labels).sizes
        return Term(tensor, self.labels).viewed(tuple(sizes.values()), list(sizes))

    def grouped(self, *groups: Labels) -> Tensor:
        """With one axis for each group of labels."""
        tensor, sizes = self.viewed(tuple(self.sizes.values()), list(self.sizes)).tensor, self.sizes
        perm = [list(sizes).index(label) for group in groups for label in group if label in sizes]
        tensor = transposed(tensor, perm) if isinstance(tensor, Node) else tensor.transpose(perm)
        shape = tuple(math.prod(sizes.get(label, 1) for label in group) for group in groups)
        return Term(tensor, ()).viewed(shape, ()).tensor

    def in_order(self, labels: Labels) -> Tensor:
        return self.grouped(*([label] for label in labels))


def _product(left: Term, right: Term, kept: Labels, name: str) -> Term:
    if not isinstance(left.tensor, Node):
        left, right = right, left
    left, right = left.summed_to([*kept, *right.sizes]), right.summed_to([*kept, *left.sizes])
    sizes = left.sizes | right.sizes
    both = [label for label in left.labels if label in right.labels]
    batch, depth = [x for x in both if x in kept], [x for x in both if x not in kept]
    rows, columns = ([label for label in term.labels if label not in both] for term in (left, right))
    matrices = math.prod(sizes[label] for label in batch)
    if not depth or (not rows and not columns and matrices > _MOST_DOT_PRODUCTS):
        order = list(sizes if left.tensor.size >= right.tensor.size else right.sizes | left.sizes)
        return Term(multiply(left.in_order(order), right.in_order(order), name), order).summed_to(kept)
    weights = right.grouped([], batch, columns, depth)
    signal = (
        left.grouped([], batch, rows, depth) if isinstance(weights, Node) else left.grouped([], [], rows, batch + depth)
    )
    assert isinstance(signal, Node)
    if isinstance(weights, Node):
        result, labels = Term(ops.matmul(signal, weights, name), ()), batch + rows + columns
    else:
        kernels = weights.reshape(-1, 1, 1, weights.shape[-1])
        result, labels = Term(ops.conv(signal, kernels, groups=matrices, name=name), ()), rows + batch + columns
    return result.viewed(tuple(sizes[label] for label in labels), labels)


def contracted(terms: Sequence[Term], labels: Labels, name: str) -> Node:
    """The terms' product, summed over every label that is not among `labels`."""
    result, *others = sorted(terms, key=lambda term: not isinstance(term.tensor, Node))
    for place, term in enumerate(others):
        result = _product(result, term, [*labels, *(x for later in others[place + 1 :] for x in later.labels)], name)
    node = result.summed_to(labels).in_order(labels)
    assert isinstance(node, Node)
    return node


def matmul(left: Tensor, right: Tensor, name: str) -> Node:
    """As NumPy's, but a vector on either side leaves an axis of 1."""
    batches = [range(2 - len(x.shape), 0) for x in (left, right)]
    terms = [
        Term(left, [*batches[0], "row", "depth"][-len(left.shape) :]),
        Term(right, [*batches[1], "depth", "column"][: len(right.shape)]),
    ]
    return contracted(terms, [*max(batches, key=len), "row", "column"], name)


def _gemm(call: Call) -> Node:
    left, right, *bias = call.tensors
    left_labels, right_labels = "km" if call.attribute("transA") else "mk", "nk" if call.attribute("transB") else "kn"
    product = contracted([Term(left, left_labels), Term(right, right_labels)], "mn", call.name)
    result, beta = scaled(product, call.attribute("alpha", 1.0)), call.attribute("beta", 1.0)
    return add(result, scaled(bias[0], beta) if isinstance(bias[0], Node) else beta * bias[0]) if bias else result


def _dense(call: Call) -> Node:
    """The usual case, a signal by a constant matrix, is one layer with its bias."""
    source, weights, bias, *_ = *call.tensors, np.zeros(())
    usual = isinstance(source, Node) and not call.attribute("transA") and len(weights.shape) == 2
    if not usual or isinstance(weights, Node) or isinstance(bias, Node) or bias.size != max(bias.shape[-1:] or [1]):
        return _gemm(call) if call.proto.op_type == "Gemm" else reshaped(matmul(source, weights, call.name), call.shape)
    weights = call.attribute("alpha", 1.0) * (weights if call.attribute("transB") else weights.T)
    bias = np.broadcast_to(call.attribute("beta", 1.0) * bias.ravel(), len(weights))
    rows = reshaped(call.signal(), (1, 1, source.size // source.shape[-1], source.shape[-1]))
    return reshaped(ops.dense(rows, weights, bias, call.name), call.shape)


def _einsum(call: Call) -> Node:
    given, arrow, wanted = call.attribute("equation").replace(" ", "").partition("->")
    if not arrow:
        once = "".join(sorted(x for x in given if x.isalpha() and given.count(x) == 1))
        wanted = f"...{once}" if "..." in given else once

    def labels(text: str, rank: int) -> list[Hashable]:
        before, _, after = text.partition("...")
        if len(set(before + after)) < len(before + after):
            raise UnsupportedError("it takes a diagonal")
        return [*before, *range(len(before + after) - rank, 0), *after]

    terms = [Term(x, labels(text, len(x.shape))) for x, text in zip(call.tensors, given.split(","), strict=True)]
    return contracted(terms, labels(wanted, len(call.shape)), call.name)


def _masked(scores: Node, call: Call) -> Node:
    """Adds Attention's causal and stated masks to its scores."""
    mask = call.operand(3)
    hidden = np.triu(np.full(scores.shape[2:], -np.inf), 1) if call.attribute("is_causal") else np.zeros(1)
    if mask is not None and mask.shape[-1:] not in ((), (1,), scores.shape[-1:]):
        raise UnsupportedError("its mask must cover every key")
    if isinstance(mask, Node):
        if call.dtypes[call.proto.input[3]] == np.bool_:
            raise UnsupportedError("a mask of truth values must be a constant")
        scores = add(scores, mask)
    elif mask is not None:
        hidden = hidden + (np.where(mask, 0.0, -np.inf) if mask.dtype == bool else mask)
    if np.isneginf(hidden).all(-1).any():
        raise UnsupportedError("its mask hides every key from some query")
    return scaled(scores, shift=hidden)


def _attention(call: Call) -> Node:
    if any(x is not None for x in call.operands[4:6]):
        raise UnsupportedError("it must have no cache")
    query, key, value = call.given(3)
    flat = len(query.shape) == 3
    heads, shared = call.attribute("q_num_heads", query.shape[1]), call.attribute("kv_num_heads", key.shape[1])

    def split(tensor: Tensor, group: int, time: str, depth: str) -> Term:
        """Each of the `shared` heads of keys and values serves a group of query heads."""
        batch, steps = tensor.shape[0], tensor.shape[-2]
        sizes = {
            "b": batch,
            "h": shared,
            "g": group,
            time: steps,
            depth: tensor.size // (batch * steps * shared * group),
        }
        labels = f"b{time}hg{depth}" if flat else f"bhg{time}{depth}"
        return Term(tensor, ()).viewed(tuple(sizes[label] for label in labels), labels)

    queries = split(query, heads // shared, "q", "d")
    scores = contracted([queries, split(key, 1, "k", "d")], "bhgqk", f"{call.name} scores")
    by_head = (scores.shape[0], heads, *scores.shape[3:])
    gain = call.attribute("scale", queries.tensor.shape[-1] ** -0.5)
    weights = _masked(scaled(reshaped(scores, by_head), gain), call)
    terms = [
        Term(reshaped(softmax(weights, -1, f"{call.name} weights"), scores.shape), "bhgqk"),
        split(value, 1, "k", "v"),
    ]
    return reshaped(contracted(terms, "bqhgv" if flat else "bhgqv", call.name), call.shape)


def _stft(call: Call) -> Node:
    """A strided convolution, with a windowed cosine and sine for each frequency."""
    source = call.signal()
    if source.size != math.prod(source.shape[:2]):
        raise UnsupportedError("its signal must be real")
    window = call.constant(2, np.ones(call.constant(3, 1).item()))
    limits.require_within(2 * call.shape[2] * len(window), limits.MAX_WEIGHTS, "weights in one Fourier transform")
    waves = np.fft.fft(np.diag(window), axis=0)[: call.shape[2]]
    kernels = np.stack([waves.real, waves.imag], 1).reshape(-1, 1, len(window), 1)
    sliding = Window(stride=(1, call.constant(1).item()))
    return reshaped(
        ops.conv(reshaped(source, (1, *source.shape[:2], 1)), kernels, None, sliding, 1, call.name), call.shape
    )


def _dft(call: Call) -> Node:
    source = call.signal()
    rank = len(source.shape)
    axis = (call.constant(2, -2).item() if call.opset >= 20 else call.attribute("axis", 1)) % rank
    length, parts, made = source.shape[axis], source.shape[-1], call.shape[axis]
    limits.require_within(2 * parts * length * made, limits.MAX_WEIGHTS, "weights in one Fourier transform")
    impulses = np.eye(length)[:, None, :] * np.array([1, 1j])[:parts, None]
    if call.attribute("inverse") and call.attribute("onesided"):
        responses = np.fft.irfft(impulses, made)[..., None]
    else:
        spectra = (np.fft.ifft if call.attribute("inverse") else np.fft.fft)(impulses, call.constant(1, length).item())
        responses = np.stack([spectra.real, spectra.imag], -1)[:, :, :made]
    terms = [Term(source, range(rank)), Term(responses, [axis, rank - 1, "frequency", "part"])]
    return contracted(terms, [*range(axis), "frequency", *range(axis + 1, rank - 1), "part"], call.name)


def _cumulative_sum(call: Call) -> Node:
    source = call.signal()
    rank, axis = len(source.shape), call.constant(1).item() % len(source.shape)
    limits.require_within(source.shape[axis] ** 2, limits.MAX_WEIGHTS, "weights in one cumulative sum")
    earlier = np.triu(np.ones((source.shape[axis],) * 2), call.attribute("exclusive", 0))
    terms = [Term(source, range(rank)), Term(earlier.T if call.attribute("reverse") else earlier, [axis, "sum"])]
    return contracted(terms, [*range(axis), "sum", *range(axis + 1, rank)], call.name)


CONVERTERS: dict[str, Converter] = {
    "Gemm": _dense,
    "MatMul": _dense,
    "Einsum": _einsum,
    "Attention": _attention,
    "STFT": _stft,
    "DFT": _dft,
    "CumSum": _cumulative_sum,
}
