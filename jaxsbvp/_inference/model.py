"""Turn a problem and the functions of a record into a `LatentModel`, or say why that cannot be."""

import dataclasses
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from .._flatten.layout import Layout
from .._flatten.switches import switches_of_time
from .._jax.callbacks import explained
from .._jax.capture import capture
from .._jax.tracing import like
from .._model.args import Normal
from .._prepared.prepared import Prepared
from .._runtime.arrays import floats_to_arrays
from .._runtime.memory import require_blocks
from .observations import Observations
from .stretch import Instrument, LatentModel

_BLOCKS_A_NODE = 5  # of a state and its costate: the Jacobians, the kept rows, and their copies


def make_model(prepared: Prepared, instrument: Instrument, initial_value: bool) -> LatentModel:
    """Return the model, which is set up on the times of the nodes."""
    if prepared.model.box is not None:
        raise ValueError(
            "The search for the likeliest path cannot keep an Unknown within `bounds`. Leave them "
            "out, and transform it in the callbacks instead, as by jnp.exp for a positive one."
        )
    if not all(isinstance(x, Normal) for x in prepared.sources):
        raise ValueError(
            "There is one trajectory, so PerPath has no meaning. Use Normal for a prior, and "
            "Observations(..., args=...) for the data of each of several records."
        )
    if prepared.levy:
        raise ValueError(
            f"{prepared.stepper_name} needs Levy areas, which are not conditioned. Use R3() or "
            "Euler()."
        )
    prepared.require_enough(1)
    if any(switches_of_time(prepared.model)):
        prepared = prepared.with_system(equation=dataclasses.replace(prepared.model, purpose="fit"))
    model = LatentModel(prepared, instrument, initial_value)
    blocks = _BLOCKS_A_NODE * prepared.guess.shape[1]
    remedy = "Use fewer states, or fit by a loss, which needs no matrix."
    require_blocks("Conditioning", blocks, 2 * len(model.is_prior), prepared.guess.dtype, remedy)
    return dataclasses.replace(model, linear=_is_linear(model))


def capture_instrument(layout: Layout, observations: Observations) -> Instrument:
    """Trace a record's `observe` and `log_density` as functions of the flat state."""
    observe, log_density = floats_to_arrays((observations.observe, observations.log_density))
    dtype = layout.state.dtype
    state = jax.ShapeDtypeStruct((layout.size,), dtype)
    shape = observations.values.shape[1:]

    def predicted(z: Array) -> PyTree:
        y = layout.unpack(z)[0]
        return y if observe is None else observe(y)

    def flat_prediction(z: Array) -> Array:
        leaves = jax.tree.leaves(predicted(z))
        return jnp.concatenate([jnp.ravel(x) * np.ones((), dtype) for x in leaves])

    def density(row: Array, z: Array) -> Array:
        return jnp.sum(jnp.asarray(log_density(row, predicted(z)))).astype(dtype)

    with explained("`observe`", "observe(y), for one state"):
        flat = capture(flat_prediction, state, guard=0)
    if log_density is not None:
        with explained("`log_density`", "log_density(row, observe(y)), for one row of `values`"):
            return Instrument(flat, capture(density, jax.ShapeDtypeStruct(shape, dtype), state))
    if flat.shapes.size != math.prod(shape) or flat.shapes.dtype.kind == "c":
        raise ValueError(
            f"Each row of `values` has shape {shape}, but the model gives {flat.shapes.size} "
            f"number(s) of type {flat.shapes.dtype}. Pass `observe`, a function from the state "
            "to the real array that was measured, such as lambda y: y[0]."
        )
    return Instrument(flat, None)


def _is_linear(model: LatentModel) -> bool:
    """Return whether the functions are written so that their derivatives ignore the point."""
    dtype = model.prepared.guess.dtype
    condition_points = model.prepared.system.condition_points.shape[-1]
    point = (
        jax.ShapeDtypeStruct((condition_points, len(model.is_prior)), dtype),
        jax.ShapeDtypeStruct((model.noises,), dtype),
    )

    def derivatives(point: PyTree, direction: PyTree, t: Array, model: LatentModel) -> PyTree:
        equation = model.prepared.model

        def everything(xs: Array, w: Array) -> PyTree:
            parameters = model.parameters(xs[0])
            ys = xs[:, : model.states]
            return (
                equation.drift(t, ys[0], parameters),
                equation.noise(t, ys[0], w, parameters),
                equation.boundary(ys, parameters),
                model.observe(xs[0]) if model.instrument.density is None else None,
            )

        return jax.jvp(everything, point, direction)[1]

    traced = capture(derivatives, point, point, jax.ShapeDtypeStruct((), dtype), like(model))
    return not (traced.reads(0) or traced.jumps_in(0))
