"""Whether the readings feel the short scales that inference leaves out of a `Field`.

Paths of the prior are solved twice, with the whole field and with the frequencies that are kept.
The difference in their readings is measured by the covariance of the readings themselves. So what
counts is its share of the variance that each reading has, given its neighbours.
"""

import dataclasses

import jax
import jax.random as jr
import numpy as np

from .._model.field import Spectrum, fields_in, kept_by_inference
from .._prepared.prepared import Prepared
from .._runtime.arrays import as_array
from .model import capture_instrument
from .study import Study

_PATHS = 256  # which give the covariance of a window to within a seventh
_WINDOW = 32  # numbers that are read one after another
_MOST_SHARE = 0.05  # which moves a fitted standard deviation by a fortieth
_UNSTATED_ERROR = 0.1  # of the prior's spread, for readings with a law of their own

DETAIL = (
    "The readings depend on scales of a Field that are too short for its terms, which are few here "
    "since each is a state. Give it more with `shortest`, or a greater `smoothness`."
)


def feels_left_out_detail(study: Study, grids: list[np.ndarray]) -> bool:
    """Return whether that is so for the longest record."""
    number = int(np.argmax([len(x.times) for x in study.records]))
    fields = fields_in(study.args[number])
    if not fields:
        return False
    record = study.records[number]
    ts = as_array(grids[number])
    inputs = (study.problem, ts, study.guess_for(number), study.args[number])
    whole = Prepared.of(*inputs, study.method._replace(check=False))
    unpaired = iter(fields)
    sources = [
        kept_by_inference(next(unpaired), x) if isinstance(x, Spectrum) else x
        for x in whole.sources
    ]
    observe = capture_instrument(whole.model.layout, record).observe
    points = np.abs(grids[number][None] - np.asarray(record.times)[:, None]).argmin(1)

    def readings(prepared: Prepared) -> np.ndarray:
        paths = prepared.draw(jr.key(0), ts, np.arange(_PATHS, dtype=np.uint32))
        states = whole.solve(paths).zs[:, points]
        return np.asarray(jax.vmap(jax.vmap(observe))(states), float).reshape(_PATHS, -1)

    kept = readings(dataclasses.replace(whole, sources=sources))
    left_out = readings(whole) - kept
    solved = np.isfinite(left_out).all(1)
    if solved.sum() < 4 * _WINDOW:  # the prior then says nothing of the posterior
        return False
    kept, left_out = kept[solved], left_out[solved]
    errors = _UNSTATED_ERROR * kept.std(0)
    is_read = np.ones(len(errors), bool)
    if record.log_density is None:
        errors = np.broadcast_to(record.sigma, record.values.shape).ravel()
        is_read = ~np.isnan(record.values).ravel()

    def share(window: np.ndarray) -> float:
        covariance = np.cov(kept[:, window].T) + np.diag(errors[window] ** 2)
        missing = np.atleast_2d(np.cov(left_out[:, window].T))
        return np.trace(np.linalg.pinv(covariance, hermitian=True) @ missing) / len(window)

    windows = np.array_split(np.flatnonzero(is_read), -(-is_read.sum() // _WINDOW) or 1)
    return any(share(x) > _MOST_SHARE for x in windows if len(x))
