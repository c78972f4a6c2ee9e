"""Losses whose gradients come from PyTorch."""

from collections.abc import Callable
from typing import Any

from proxpgd._arrays import Array
from proxpgd._extras import require
from proxpgd.losses.function import Function

__all__ = ["loss"]


def loss(fun: Callable[[Any], Any], **constants: Any) -> Function:
    """Return the loss ``fun(x)``, differentiated by PyTorch.

    Parameters
    ----------
    fun
        Takes a float64 or complex128 tensor on the CPU, and returns a tensor with one real entry.
        The ``grad`` of any other tensor that it uses is left as it was.
    **constants
        What is known of the function, such as ``smoothness`` or ``convex``. See `Function`.
    """
    torch = require("torch", "torch")
    if not callable(fun):
        raise TypeError(f"fun must be callable, got {fun!r}")

    def value_and_grad(point: Array) -> tuple[Any, Any]:
        with torch.inference_mode(False), torch.enable_grad():
            x = torch.from_numpy(point).requires_grad_()
            value = fun(x)
            if not torch.is_tensor(value):
                if isinstance(value, float) and not abs(value) < float("inf"):
                    return value, None
                raise TypeError(f"fun must return a tensor, got {type(value).__name__}")
            if value.numel() != 1 or value.is_complex():
                raise TypeError(
                    f"fun must return one real number, got {value.dtype} "
                    f"of shape {tuple(value.shape)}"
                )
            gradient = None
            if value.requires_grad:
                # For complex x this is ∂/∂Re + i·∂/∂Im, as `Loss` has it.
                (gradient,) = torch.autograd.grad(value, x, allow_unused=True)
            if gradient is None and value.isfinite():
                raise ValueError(
                    "the value of fun is not attached to x, so it has no gradient; "
                    "avoid detach(), item() and NumPy inside fun"
                )
        return value.detach(), gradient

    return Function(value_and_grad, True, **constants)
