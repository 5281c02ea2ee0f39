"""Fits a large panel tile by tile, with the choices that a fit of a sample has made."""

import dataclasses
import io
import math

import torch
from torch import Tensor

from torchtfm._base.heap import release_freed_memory
from torchtfm._base.naming import naming_among
from torchtfm._base.warning import Abridged, TorchtfmWarning, silenced
from torchtfm._estimation.census import Census
from torchtfm._forecast import tuning
from torchtfm._forecast.covariates import on_device
from torchtfm._forecast.ensemble.dynamics import Dynamics, TiledDynamics
from torchtfm._forecast.ensemble.stages import Choices, Job, fit_stages
from torchtfm._forecast.ensemble.state import EnsembleState
from torchtfm._forecast.history import History
from torchtfm._forecast.recent import affordable_numbers
from torchtfm._forecast.tile_histories import tile_histories
from torchtfm._io.state_dicts import from_state_dict
from torchtfm._series.holding import Holding
from torchtfm._series.tiles import Tile, sample_of, series_per_tile, tiles_of
from torchtfm._timeseries.effects.known import Known

_SHARE_OF_BUDGET = 0.6  # For a tile. The rest is for the network, the model and gaps in the heap.


def fit_by_tiles(panel: Holding, census: Census, known: Known, job: Job) -> Dynamics:
    """A small panel is one tile, which makes its own choices."""
    length, peers = census.end - census.first, panel.peers
    most = series_per_tile(length, math.prod(panel.dims), tuning.TILE_SERIES)
    if panel.memory is not None:
        most = min(most, affordable_numbers(int(_SHARE_OF_BUDGET * panel.memory)) // length)
    tiles, known = tiles_of(census.fullness, most), known.rows(slice(census.end))
    shares, choices = panel.dealt(tiles), None
    samples = [sample_of(census.fullness, int(most * tuning.SAMPLE_SHARE))] if tiles[1:] else []
    wanted = [[*samples, *(tiles[index] for index in share)] for share in shares]
    histories = tile_histories(panel, known, wanted, census.first)

    def fitted(history: History, is_sample: bool = False) -> tuple[EnsembleState, Choices]:
        if panel.memory is not None:
            release_freed_memory()
        known = on_device(history.known, history.values.device)
        history = dataclasses.replace(history.first(length), known=known)
        return fit_stages(history, job, choices, is_sample)

    states: dict[int, EnsembleState] = {}
    with peers.together(), Abridged():
        if samples:
            with silenced(TorchtfmWarning):  # The tiles will say it again.
                pilot, choices = fitted(next(histories), is_sample=True)
            correlations = pilot.calibration.correlations
            del pilot
        for index in shares[peers.index]:
            with naming_among(tiles[index].rows):
                states[index] = fitted(next(histories))[0]
    if peers.count > 1:
        states = _handed_over(states, tiles, shares, panel)
    if not samples or correlations is None:
        return Dynamics(states[0])
    return TiledDynamics(tiles, tuple(map(states.get, range(len(tiles)))), correlations)


def _handed_over(
    states: dict[int, EnsembleState],
    tiles: tuple[Tile, ...],
    shares: list[list[int]],
    panel: Holding,
) -> dict[int, EnsembleState]:
    """Each process ends with the tiles that hold some of its series."""

    def needs(process: int, share: list[int]) -> list[int]:
        return [index for index in share if tiles[index].overlaps(panel.box(process))]

    own, device = panel.peers.index, panel.like.device
    outgoing = [
        _packed([states[index] for index in needs(process, shares[own]) if process != own])
        for process in range(panel.peers.count)
    ]
    kept = {index: states[index] for index in needs(own, shares[own])}
    for process, message in enumerate(panel.peers.exchange(outgoing)):
        if process != own:
            kept.update(zip(needs(own, shares[process]), _unpacked(message, device), strict=True))
    return kept


def _packed(states: list[EnsembleState]) -> Tensor:
    file = io.BytesIO()
    torch.save([Dynamics(state).state_dict() for state in states], file)
    return torch.frombuffer(file.getbuffer(), dtype=torch.uint8)


def _unpacked(message: Tensor, device: torch.device) -> list[EnsembleState]:
    stored = torch.load(io.BytesIO(message.numpy().data), "cpu", weights_only=True)
    return [from_state_dict(one).to(device)._state for one in stored]
