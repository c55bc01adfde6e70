"""Masks of actions, in every form that Gymnasium and sb3-contrib use."""

import warnings
from functools import reduce
from typing import Any

import numpy as np


def joint_mask(given: Any, sizes: tuple[int, ...], is_binary: bool) -> np.ndarray | None:
    """A boolean for each action's number, or None if the mask tells nothing.

    `sizes` are those of the action's parts. A mask has an entry for each action; or one mask for
    each part, nested or joined end to end; or for each bit of a `MultiBinary` 0, 1 or 2 (any).
    """
    n_actions, entries = int(np.prod(sizes)), _flattened(given)
    is_joint = not isinstance(given, tuple) and len(sizes) > 1 and _shape_of(given) == sizes
    if is_binary and len(entries) == len(sizes):
        entries = np.column_stack([entries != 1, entries != 0]).ravel()
    mask = entries.astype(bool)
    if len(mask) == sum(sizes) and not is_joint:
        mask = reduce(np.logical_and.outer, np.split(mask, np.cumsum(sizes)[:-1])).ravel()
    if len(mask) != n_actions:
        warnings.warn(
            f"the action mask has {len(mask)} entries for {n_actions} actions, so it is "
            "not used; a wrapper that changes the actions must change their mask too",
            stacklevel=2,
        )
        return None
    return mask if mask.any() else None


def _flattened(given: Any) -> np.ndarray:
    if _shape_of(given) is None:
        return np.concatenate([_flattened(part) for part in given])
    return np.ravel(given)


def _shape_of(given: Any) -> tuple[int, ...] | None:
    """None where its parts differ in length."""
    try:
        array = np.asarray(given)
    except ValueError:
        return None
    return None if array.dtype == object and array.ndim else array.shape
