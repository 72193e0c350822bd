"""The state of torch's optimisers as named arrays, which a safetensors file can hold."""

from collections.abc import Mapping

import torch

from d2d_gym.agents.checkpoint import prefixed, section


def moments_of(optimizers: Mapping[str, torch.optim.Optimizer]) -> dict[str, torch.Tensor]:
    """Each tensor of each optimiser, named `OPTIMISER.INDEX.NAME`."""
    tensors: dict[str, torch.Tensor] = {}
    for name, optimizer in optimizers.items():
        for index, moments in optimizer.state_dict()["state"].items():
            tensors |= prefixed(
                f"{name}.{index}", {key: torch.as_tensor(value) for key, value in moments.items()}
            )
    return tensors


def restore_moments(
    optimizers: Mapping[str, torch.optim.Optimizer], tensors: dict[str, torch.Tensor]
) -> None:
    """The inverse of `moments_of`. It raises `RuntimeError` on a misfit, as torch's modules do."""
    for name, optimizer in optimizers.items():
        state = optimizer.state_dict()
        parameters = [parameter for group in optimizer.param_groups for parameter in group["params"]]
        for index, parameter in enumerate(parameters):
            if moments := section(f"{name}.{index}", tensors):
                adam = {"step", "exp_avg", "exp_avg_sq"} if isinstance(optimizer, torch.optim.Adam) else set()
                if adam - moments.keys() or any(
                    m.shape not in ((), parameter.shape) for m in moments.values()
                ):
                    raise RuntimeError(f"the state of {name} does not fit its parameter {index}")
                state["state"][index] = moments
        optimizer.load_state_dict(state)
