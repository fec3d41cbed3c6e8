"""What a network holds besides its weights: training modes, statistics, and lazy shapes."""

from collections.abc import Iterator
from contextlib import contextmanager
from weakref import WeakKeyDictionary

from torch import nn

_EVALUATED: WeakKeyDictionary[nn.Module, bool] = WeakKeyDictionary()
"""The parts that this package has put in evaluation mode, and whether the user held them then."""


def held_parts(model: nn.Module) -> list[str]:
    """The paths of the parts that stay in evaluation mode in training, as a frozen BatchNorm does.

    A part in that mode is held if the user put it there alone. If it got there with a whole
    network, it is held if it has no trainable weights, or if an earlier training held it.
    """
    held: set[nn.Module] = set()

    def visit(part: nn.Module, is_users_choice: bool) -> None:
        if part.training:
            for child in part.children():
                visit(child, is_users_choice or part in _EVALUATED)
            return
        trainable = [weights.requires_grad for weights in part.parameters()]
        is_alone = is_users_choice or (part not in _EVALUATED and part not in whole)
        if is_alone or _EVALUATED.get(part) or (trainable and not any(trainable)):
            held.update(inner for inner in part.modules() if not inner.training)
        else:
            for child in part.children():
                visit(child, False)

    whole = set() if model.training else set(model.modules())
    visit(model, False)
    return [path for path, part in model.named_modules() if part in held]


def set_training(model: nn.Module, held: list[str]) -> None:
    """Training mode for all but the parts that are held."""
    model.train()
    for path in held:
        model.get_submodule(path).training = False


def set_evaluation(model: nn.Module, held: list[str]) -> nn.Module:
    """Evaluation mode for all, remembering that this was not the user's choice."""
    _EVALUATED.update({part: path in held for path, part in model.named_modules()})
    return model.eval()


@contextmanager
def same_statistics(model: nn.Module) -> Iterator[None]:
    """Let the network work on copies of its buffers."""
    own = [
        (part, *named) for part in model.modules() for named in part.named_buffers(recurse=False)
    ]
    for part, name, buffer in own:
        setattr(part, name, buffer.clone())
    try:
        yield
    finally:
        for part, name, buffer in own:
            setattr(part, name, buffer)


def is_lazy(model: nn.Module) -> bool:
    """Whether some of its weights get their shapes only in the first call."""
    return any(map(nn.parameter.is_lazy, [*model.parameters(), *model.buffers()]))
