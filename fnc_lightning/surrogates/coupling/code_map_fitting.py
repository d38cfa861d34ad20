"""Fit the map from codes to latents."""

import copy

import torch
from torch import Tensor

from fnc_lightning.networks.code_map import CodeMap, Whitening
from fnc_lightning.networks.schedule import one_cycle
from fnc_lightning.progress import progress

__all__ = ["fit_code_map"]

_WIDTH = 192
_BATCH = 128
_CHECK_EVERY = 50
_DECAYS = (0.5, 0.02, 4.0)


@torch.no_grad()
def fit_code_map(codes: Tensor, held_out: Tensor, size: int, whiten: bool, steps: int) -> CodeMap:
    """Whiten the first ``size`` entries, the solution's, and learn to predict the others from them.

    Args:
        codes: Of the training runs.
        held_out: Codes that choose the weight decay and when to stop.
        size: Of the solution's code.
        whiten: Decorrelate the codes, and not only standardise each entry as the paper does.
        steps: Of the predicting network's training; with 0 the prediction is linear.
    """
    solution = Whitening.fit(codes[:, :size], whiten)
    hidden = codes[:, size:]
    white = solution(codes[:, :size])
    width = _WIDTH if whiten and steps and hidden.shape[1] and white.shape[1] and hidden.std(0).any() else 0
    code_map = CodeMap(tuple(solution.forwards.shape), (hidden.shape[1], 0), width)  # type: ignore[arg-type]
    code_map.solution = solution
    if whiten:
        code_map.slope = white.T @ (hidden - hidden.mean(0)) / len(white)
    if width:
        # Faint directions of the code are the noisiest, so the network starts out relying on them less.
        emphasis = solution.backwards.norm(dim=1).sqrt()
        code_map.emphasis = emphasis / emphasis.square().mean().sqrt()
        code_map.reach = hidden.var(0).mean().sqrt()
        seen, unseen = ((solution(each[:, :size]), each[:, size:] - hidden.mean(0)) for each in (codes, held_out))
        tried = [_train(copy.deepcopy(code_map), seen, unseen, _DECAYS[0], steps)]
        # Lighter decay suits a nearly exact relation, and heavier decay a noisy one.
        tried.append(_train(code_map, seen, unseen, _DECAYS[1 if tried[0][0] < 0.05 else 2], steps))
        code_map = min(tried, key=lambda each: each[0])[1]
    code_map.hidden = Whitening.fit(hidden - code_map.predict(white), whiten)
    return code_map.requires_grad_(False)


@torch.enable_grad()
def _train(
    code_map: CodeMap, training: tuple[Tensor, Tensor], held_out: tuple[Tensor, Tensor], decay: float, steps: int
) -> tuple[float, CodeMap]:
    """The held-out share of the hidden codes' variance that is left, and the map at its best."""

    def error(white: Tensor, hidden: Tensor) -> Tensor:
        return ((code_map.predict(white) - hidden) / code_map.reach).square().mean()

    steps = min(steps, 3 * len(training[0]))
    optimiser = torch.optim.AdamW(code_map.parameters(), 5e-3, weight_decay=decay, fused=True)
    schedule = one_cycle(optimiser, steps)
    generator = torch.Generator().manual_seed(0)
    best = (error(*held_out).item(), copy.deepcopy(code_map))
    for step in progress(range(1, steps + 1), "Relating parameter to solution"):
        batch = torch.randint(len(training[0]), (_BATCH,), generator=generator)
        optimiser.zero_grad()
        error(training[0][batch], training[1][batch]).backward()
        optimiser.step()
        schedule.step()
        if step % _CHECK_EVERY == 0 and (score := error(*held_out).item()) < best[0]:
            best = (score, copy.deepcopy(code_map))
    return best
