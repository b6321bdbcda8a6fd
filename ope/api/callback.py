"""Evaluate a Stable-Baselines3 model on a log while it trains. Users import this from `ope.sb3`."""

import math
import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from ope.api.options import Options, check_episodes, make_problem
from ope.api.solving import solve
from ope.diagnostics.verdicts import Estimate
from ope.errors import InputError
from ope.estimators.problem import Problem, Shared
from ope.logs.episodes import Episodes
from ope.logs.files import load
from ope.policies.sb3 import SB3Policy
from ope.policies.sb3.copies import random_state_kept
from ope.results.result import Result

_MODEL_FILE = "best_model.zip"
_STATISTICS_FILE = "best_model_vecnormalize.pkl"


class OfflineEvalCallback(BaseCallback):
    """Stable-Baselines3's `EvalCallback`, with a log in place of the evaluation environment.

    The recommended estimate goes to the model's logger, under `offline_eval/`. The best model is
    the one with the highest lower bound; an unreliable one counts only until there is another.

    Args:
        logs: the episodes, or their path.
        gamma: the discount of the value, which need not be that of training.
        eval_freq: evaluate after every so many calls, each a step of all the environments.
        best_model_save_path: a folder for best_model.zip. Under `VecNormalize`, its statistics go
            beside it, in best_model_vecnormalize.pkl.
        deterministic: evaluate the policy of `predict(obs, deterministic=True)`.
        policy_options: further keywords of `ope.SB3Policy`, such as `{"noise": 0.1}`.
        verbose: 1 prints a line for each evaluation.
        options: other keywords of `ope.evaluate`, such as `estimators` or `confidence`.

    Attributes:
        estimates: each evaluation's recommended `Estimate`, by the model's count of timesteps.
        last_result, best_result: the whole `Result` of the latest evaluation, and of the best.
        best_timestep: the count of timesteps at the best.
    """

    def __init__(
        self,
        logs: Episodes | str | os.PathLike[str],
        *,
        gamma: float,
        eval_freq: int,
        best_model_save_path: str | os.PathLike[str] | None = None,
        deterministic: bool = False,
        policy_options: Mapping[str, Any] | None = None,
        verbose: int = 1,
        **options: Any,
    ) -> None:
        super().__init__(verbose)
        if not (isinstance(eval_freq, int | np.integer) and eval_freq >= 1):
            raise InputError(f"eval_freq is {eval_freq!r}. Give a whole number, 1 or more.")
        self._options = Options(gamma=gamma, **options)
        self._logs = _in_memory(logs, self._options)
        self._policy_options = {"deterministic": deterministic, **(policy_options or {})}
        self._shared = Shared()  # so that the dynamics are fitted once for the whole run
        self.eval_freq = eval_freq
        self.best_model_save_path = best_model_save_path
        self.estimates: dict[int, Estimate] = {}
        self.last_result: Result | None = None
        self.best_result: Result | None = None
        self.best_timestep: int | None = None

    def _on_training_start(self) -> None:
        # A log that does not fit the model is reported before any time is spent on training.
        with random_state_kept():
            self._problem()
        if self.best_model_save_path is not None:
            Path(self.best_model_save_path).mkdir(parents=True, exist_ok=True)

    def _on_step(self) -> bool:
        if self.n_calls % self.eval_freq == 0:
            with random_state_kept():  # the user's estimators may draw from the global generators
                self._evaluate()
        return True

    def _problem(self) -> Problem:
        """With the model as it stands, and its wrappers' statistics as they stand."""
        check_episodes(self._logs)
        policy = SB3Policy(self.model, **self._policy_options)
        return replace(make_problem(self._logs, policy, self._options), shared=self._shared)

    def _evaluate(self) -> None:
        try:
            result = solve(self._problem(), self._options).result
        except InputError as error:
            if self.last_result is None:
                raise
            # The setup has worked before, so this is no reason to lose the training run.
            warnings.warn(f"No evaluation at step {self.num_timesteps:,}. {error}", stacklevel=2)
            return
        estimate = result.recommended
        self.last_result = result
        self.estimates[self.num_timesteps] = estimate
        best = None if self.best_result is None else self.best_result.recommended
        is_best = _is_better(estimate, best)
        if is_best:
            self.best_result, self.best_timestep = result, self.num_timesteps
            if self.best_model_save_path is not None:
                self._save(Path(self.best_model_save_path))
        self._report(estimate, is_best)

    def _save(self, folder: Path) -> None:
        """Both files are written before either is replaced, so a failure leaves the old pair."""
        draft_model = folder / f".{_MODEL_FILE}"
        draft_statistics = folder / f".{_STATISTICS_FILE}"
        statistics = self.model.get_vec_normalize_env()
        self.model.save(draft_model)
        if statistics is None:
            (folder / _STATISTICS_FILE).unlink(missing_ok=True)  # those of an earlier run
        else:
            statistics.save(str(draft_statistics))
            draft_statistics.replace(folder / _STATISTICS_FILE)
        draft_model.replace(folder / _MODEL_FILE)

    def _report(self, estimate: Estimate, is_best: bool) -> None:
        lower, upper = estimate.interval
        if self.verbose:
            print(
                f"Offline eval at step {self.num_timesteps:,}: {estimate.value:.4g} "
                f"[{lower:.4g}, {upper:.4g}] by {estimate.name}, {estimate.verdict}."
                + (" The best so far." if is_best else "")
            )
        self.logger.record("offline_eval/value", estimate.value)
        self.logger.record("offline_eval/lower", lower)
        self.logger.record("offline_eval/upper", upper)
        self.logger.record("offline_eval/verdict", estimate.verdict)
        self.logger.record("offline_eval/estimator", estimate.name)
        self.logger.record("time/total_timesteps", self.num_timesteps, exclude="tensorboard")
        self.logger.dump(self.num_timesteps)


def _is_better(estimate: Estimate, best: Estimate | None) -> bool:
    """Trust comes first, since an unreliable interval's lower bound bounds nothing."""
    lower = estimate.interval[0]
    if not math.isfinite(estimate.value) or math.isnan(lower):
        return False
    if best is None:
        return True
    is_trusted, best_is_trusted = estimate.verdict != "unreliable", best.verdict != "unreliable"
    if is_trusted != best_is_trusted:
        return is_trusted
    return lower > best.interval[0]


def _in_memory(logs: Any, options: Options) -> Episodes:
    if options.n_jobs is not None or options.client is not None:
        raise InputError("The callback holds its log in memory. Leave out n_jobs and client.")
    if isinstance(logs, str | os.PathLike):
        logs = load(logs, **(options.load_options or {}))
    elif options.load_options:
        raise InputError("load_options is for a log on disk. Pass its path, or leave them out.")
    check_episodes(logs)
    return logs
