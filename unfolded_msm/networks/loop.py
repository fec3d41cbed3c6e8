"""The loop that runs the layers of any unfolded network, and what it hands to each."""

import copy
from collections.abc import Container, Iterable
from dataclasses import replace
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from unfolded_msm import twins
from unfolded_msm.compat.aliases import Modulated, accepts_psk
from unfolded_msm.errors import InputError, check_integer
from unfolded_msm.link.arrays import ArrayLike, as_array, readable
from unfolded_msm.link.constellation import Constellation
from unfolded_msm.link.dac import DAC
from unfolded_msm.link.extras import Extras
from unfolded_msm.link.gains import unit_gain
from unfolded_msm.link.link import Link, checked_power
from unfolded_msm.link.modulations import checked_modulation
from unfolded_msm.link.needs import BOUNDED, Need
from unfolded_msm.link.waveform import OFDM, Operator
from unfolded_msm.lp.iteration import Correction, State
from unfolded_msm.networks.passing_on import extras_for, last_axes, outer_call, passing_on

MAX_LAYERS = 10_000


class Problem:
    """One call's channels and symbols, as a layer sees them.

    With OFDM a layer works unchanged: it sees F M users and T N antennas.

    Attributes:
        h: The channels as given, ``[B, M, N]``; with OFDM ``[B, F, M, N]``.
        s: The symbols, ``[B, S, M]``.
        power: P, linear, as a tensor; None unless the network ``uses_power``.
        modulation: The constellation.
        extras: What else is known of the channels: a dict of tensors ``[B, ...]``.
    """

    def __init__(
        self, h: Tensor, s: Tensor, link: Link, power: Tensor | None, extras: Extras | None = None
    ) -> None:
        self.h, self.s, self.power = h, s.flatten(2), power
        self.link, self.modulation, self.extras = link, link.modulation, extras_for(h, extras)
        self._operator: Operator | None = None

    def with_extras(self, prepared: Any) -> Any:
        """What a shipped network prepares for its layers, with the extras for a subclass's."""
        prepared.extras = self.extras
        return prepared

    def forward(self, x: Tensor) -> Tensor:
        """``A x``, ``[B, S, M]``, where A is the channel at unit mean row norm."""
        return self.operator(x)

    def adjoint(self, y: Tensor) -> Tensor:
        """``A^H y``, ``[B, S, N]``."""
        return self.operator.adjoint(y)

    def project(self, x: Tensor) -> Tensor:
        """The nearest point of the DAC's hull, which is a box for levels. Ideal DACs have none."""
        return self.link.dac.project(x)

    @property
    def matrices(self) -> Tensor:
        """``[B, F, M, N]``: what A multiplies each subcarrier by. On a flat channel F is 1."""
        return self.operator.matrices

    @property
    def operator(self) -> Operator:
        if self._operator is None:  # torch.compile cannot trace a cached_property
            scaled = unit_gain(self.link.matrices(self.h))[0] * self.h.shape[-1] ** -0.5
            self._operator = Operator(scaled, self.link.waveform)
        return self._operator


class UnfoldedNetwork(nn.Module, Modulated):
    """Runs layers ``layer(x, problem) -> x`` in turn, from the matched filter.

    To carry more than x between the layers, override :meth:`initial` and :meth:`output`.

    Args:
        modulation: The constellation.
        layers: One module for each iteration.

    Attributes:
        uses_power: Set it to get ``problem.power``.
        gradient_decay: Scales the gradient that passes back through each layer.
    """

    modulation: Constellation
    uses_power = False
    gradient_decay = 1.0
    link_needs: ClassVar[tuple[Need, ...]] = ()
    searches_scalars: ClassVar[bool] = False  # see training/scalar_search.py
    _stop_after: int | None = None

    def __new__(cls, *arguments: Any, **options: Any) -> Self:
        network = super().__new__(cls)
        network.__dict__["built_with"] = Arguments(arguments, options)
        return network

    @accepts_psk
    def __init__(self, modulation: Constellation, layers: Iterable[nn.Module] = ()) -> None:
        super().__init__()
        self.modulation = checked_modulation(modulation)
        if modules := list(layers):
            self.iterations = nn.ModuleList(modules)

    @property
    def layers(self) -> int:
        """K, the number of iterations."""
        return len(self.iterations)

    def prepare(self, problem: Problem) -> Any:
        """What the layers get as their second argument; by default the problem itself."""
        return problem

    def initial(self, problem: Any) -> Any:
        """The state before the first layer: a tensor, or a tuple of them."""
        s = problem.s
        matched = problem.adjoint(s)
        return problem.project(matched * (0.5 * (matched.shape[-1] / s.shape[-1]) ** 0.5))

    def iterate(self, layer: int, state: Any, problem: Any) -> Any:
        """The state after one more layer."""
        return self.iterations[layer](state, problem)

    def output(self, state: Any, problem: Any) -> Tensor:
        """The x ``[B, S, N]`` that a state stands for."""
        return state

    def forward(
        self,
        h: ArrayLike,
        s: ArrayLike,
        power: Tensor | float | None = None,
        *,
        phases: int | None = None,
        dac: DAC | None = None,
        ofdm: OFDM | None = None,
        extras: dict[str, Any] | None = None,
        every_layer: bool = False,
    ) -> Tensor:
        """The last iterate: not rounded, and differentiable.

        Args:
            h: Channels, ``[..., M, N]``, complex; with OFDM ``[..., F, M, N]``.
            s: Symbols, ``[..., S, M]``, complex; with OFDM ``[..., S, F, M]``.
            power: The linear transmit power P, if the network ``uses_power``.
            phases: Q, the number of phases that each DAC can send; by default 4.
            dac: In place of ``phases``.
            ofdm: The OFDM symbol's layout.
            extras: For ``problem.extras``, each with the leading axes of ``h``. In a sweep or a
                training, the power, the DAC, the layout and these default to its own.
            every_layer: Return each layer's output, along a new first axis.

        Returns:
            ``[..., S, N]``, complex; with OFDM ``[..., S, T, N]``.
        """
        if _compiles_gradient_in(h):
            eager = torch.compiler.disable(UnfoldedNetwork.forward)
            options = {"phases": phases, "dac": dac, "ofdm": ofdm, "every_layer": every_layer}
            return eager(self, h, s, power, extras=extras, **options)
        if (outer := outer_call.link) is not None:
            power = outer_call.power if power is None else power
            # A forward that knows only of phases passes on its own default for other DACs.
            if dac is None and (phases is None or (phases == 4 and outer.dac.needs_gain)):
                phases, dac = None, outer.dac
            # Other shapes mean that a user's network runs this one on flat parts of its problem.
            ofdm = ofdm or (outer.ofdm if last_axes(h, s) == outer_call.shapes else None)
        link = Link.of(self.modulation, phases, ofdm, dac=dac)
        if outer is not None:
            link = replace(link, receiver=outer.receiver)
        for need in self.link_needs:
            need.check(type(self).__name__, link)
        blocks = link.blocks(h, s, extras)
        problem = Problem(blocks.h, blocks.s, link, self._power(power, blocks.h), blocks.extras)
        with passing_on(extras=problem.extras):
            problem = self.prepare(problem)
            state, outputs, layers = self.initial(problem), [], self.layers_run
            for layer in range(layers):
                if layer and self.gradient_decay != 1:
                    state = _decayed(state, self.gradient_decay)
                state = self.iterate(layer, state, problem)
                if every_layer or layer == layers - 1:
                    outputs.append(link.samples(self.output(state, problem)))
        if not every_layer:
            return blocks.restore(outputs[0])
        stack = torch.stack(outputs).reshape(layers, *blocks.shape, *outputs[0].shape[2:])
        return as_array(stack) if blocks.from_numpy else stack  # type: ignore[return-value]

    def first(self, layers: int) -> Self:
        """This network, with the same weights, stopped after some of its layers."""
        check_integer("the number of layers", layers, 1, self.layers)
        shorter = copy.copy(self)
        shorter._stop_after = int(layers)
        return shorter

    @property
    def layers_run(self) -> int:
        """K, or fewer after :meth:`first`."""
        return self._stop_after or self.layers

    def scalars_by_layer(self) -> dict[str, list[float]]:
        """For TensorBoard: each single number that every layer learns."""
        layers = [dict(layer.named_parameters()) for layer in self.iterations]
        names = [n for n in layers[0] if all(n in each and each[n].numel() == 1 for each in layers)]
        return {name: [each[name].real.item() for each in layers] for name in names}

    def knows_dac(self, link: Link) -> bool:
        """Whether its weights serve this kind of DAC, whatever it was trained for."""
        return False

    def idle_on(self, link: Link) -> set[str]:
        """The weights that have no effect on this link, which training must leave alone."""
        return set()

    def lacking_in(self, weights: Container[str], link: Link) -> str | None:
        """What of this link the weights of these names leave untrained, if anything."""
        return None

    def extra_repr(self) -> str:
        return f"{self.modulation}, layers={self.layers_run}"

    def _power(self, power: Tensor | float | None, h: Tensor) -> Tensor | None:
        if not self.uses_power:
            return None
        if not isinstance(power, Tensor):
            return h.real.new_full((), checked_power(power, type(self).__name__))
        if power.numel() != 1:
            raise InputError(f"power must be one number, not {list(power.shape)}")
        if (value := readable(power)) is not None:
            checked_power(value.item(), None)
        return power.reshape(()).to(h.real)


def _compiles_gradient_in(h: ArrayLike) -> bool:
    """The default backend gets that gradient wrong, as it reuses buffers of complex views."""
    is_compiling = torch.compiler.is_compiling() and not torch.compiler.is_exporting()
    return is_compiling and isinstance(h, Tensor) and h.requires_grad and torch.is_grad_enabled()


def stops_of(model: nn.Module) -> dict[str, int]:
    """By their paths, the loops in a network that stop early, and after how many layers."""
    loops = ((path, m) for path, m in model.named_modules() if isinstance(m, UnfoldedNetwork))
    return {path: loop._stop_after for path, loop in loops if loop._stop_after}


def set_stops(model: nn.Module, stops: dict[str, int]) -> None:
    """The inverse of :func:`stops_of`."""
    for path, loop in model.named_modules():
        if isinstance(loop, UnfoldedNetwork) and path in stops:
            loop._stop_after = loop.first(stops[path]).layers_run


def shared_weights(
    model: nn.Module, other: nn.Module, may_differ: Container[str]
) -> dict[str, tuple[Tensor, Tensor]]:
    """The weights that both networks have, by name. All but some must agree in shape."""
    ours, theirs = model.state_dict(), other.state_dict()
    shared = {name: (ours[name], theirs[name]) for name in ours if name in theirs}
    for name, (target, source) in shared.items():
        if name not in may_differ and target.shape != source.shape:
            raise InputError(
                f"the weights {name} are {list(target.shape)} here, and "
                f"{list(source.shape)} in the network to start from"
            )
    return shared


class Arguments:
    """What a network's constructor was called with, for its checkpoint."""

    __slots__ = ("__weakref__", "named", "positional")

    def __init__(self, positional: tuple[Any, ...], named: dict[str, Any]) -> None:
        self.positional, self.named = positional, named


def _decayed(state: Any, factor: float) -> Any:
    """The same values, with their gradients scaled."""
    if isinstance(state, Tensor):
        return state.detach().lerp(state, factor) if state.requires_grad else state
    if isinstance(state, tuple):
        parts = [_decayed(part, factor) for part in state]
        return type(state)(*parts) if hasattr(state, "_fields") else tuple(parts)
    return state


class SteppedNetwork(UnfoldedNetwork):
    """One whose :meth:`prepare` returns an iteration with ``start``, ``step`` and ``output``."""

    link_needs = (BOUNDED,)

    def initial(self, problem: Any) -> State:
        return problem.start()

    def iterate(
        self, layer: int, state: State, problem: Any, correction: Correction | None = None
    ) -> State:
        """One layer, from a :class:`State` to the next. A subclass may override it.

        Args:
            layer: Its number, from 0.
            state: What the layer before it returned.
            problem: To be passed on as it came.
            correction: Takes the layer's field, and returns what to add to it before x is read off
                it. In :class:`UnfoldedADMM`, each antenna's own move is added after that.
        """
        return problem.step(state, layer, correction)

    def output(self, state: State, problem: Any) -> Tensor:
        return problem.output(state)


twins.watch(globals())
