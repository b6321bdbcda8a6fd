"""`ope collect`, `ope evaluate` and `ope check`."""

import shlex
import sys
from contextlib import closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ope.cli import values
from ope.cli.flags import flag, switch
from ope.cli.importing import module_of
from ope.cli.named_policies import UNIFORM
from ope.cli.policies import Policies, actions_of
from ope.cli.reading import Reading
from ope.cli.risk import RiskFlags, risk_paragraphs
from ope.errors import InputError, printable
from ope.logs.limits import MAX_EPISODE_STEPS

if TYPE_CHECKING:
    from ope.logs.envs.vector import AnyVectorEnv
    from ope.logs.episodes import Episodes
    from ope.logs.streaming.source import Source
    from ope.policies.protocol import Policy
    from ope.results.comparison import Comparison
    from ope.results.result import Result

Log = Annotated[
    Path, typer.Argument(metavar="LOG", help="A log file, or a folder of Parquet files.")
]
Json = Annotated[bool, switch("--json", "Print one JSON object in place of text.")]
Structure = Annotated[
    Path | None,
    flag("FILE", "A JSON file of each column's parents, in place of the log's own structure."),
]


def collect(
    *,
    env: Annotated[
        str,
        typer.Argument(metavar="ENV", help="A Gymnasium id, as in factored_envs:FactoredChain-v0."),
    ],
    episodes: Annotated[int, typer.Option(metavar="N", min=1, help="How many episodes to log.")],
    out: Annotated[Path, flag("FILE", "The file to write: Parquet, unless it ends in .csv.")],
    env_kwargs: Annotated[
        list[str] | None,
        flag("NAME=VALUE", "An argument of the environment, as in horizon=20. Repeat for more."),
    ] = None,
    seed: Annotated[
        int | None, typer.Option(metavar="N", min=0, help="Seeds the environment and the policy.")
    ] = None,
    max_steps: Annotated[
        int, flag("N", "An episode that runs longer is an error.")
    ] = MAX_EPISODE_STEPS,
    json: Json = False,
    policies: Policies,
) -> None:
    """Run a policy in an environment, and save its episodes. The default policy is uniform."""
    from ope.cli.output import json_text, working
    from ope.logs.collect import collect as collect_episodes
    from ope.logs.formats.saving import log_target

    values.check_not_an_input(
        "--out", log_target(out), policies.files
    )  # before the work, not after
    policies = policies.at_most_one("collect", default=UNIFORM)
    texts = values.pairs("--env-kwargs", env_kwargs, "horizon=20")
    with working("Collecting", episodes) as progress:
        with closing(_make_envs(env, episodes, texts)) as envs:
            [policy] = policies.load(envs.single_action_space).values()
            log = collect_episodes(
                envs, policy, episodes, seed=seed, max_steps=max_steps, progress=progress
            )
        log.save(out)
    if json:
        saved = {
            "out": str(out),
            "n_episodes": len(log),
            "n_steps": log.n_steps,
            "factors": log.factors,
        }
        print(json_text(saved))
    else:
        print(printable(f"Saved {len(log):,} episodes, {log.n_steps:,} steps, to {out}."))


def evaluate(
    *,
    context: typer.Context,
    log: Log,
    gamma: Annotated[float, flag("G", "The discount, from 0 to 1.")] = 1.0,
    estimator: Annotated[
        list[str] | None,
        flag("NAME", "An estimator, such as DecPDWIS. Repeat for more. By default, all that suit."),
    ] = None,
    groups: Annotated[
        list[str] | None,
        flag("A,B", "Factors that the Dec estimators keep together. Repeat for more groups."),
    ] = None,
    structure: Structure = None,
    confidence: Annotated[float, flag("LEVEL", "The level of the intervals.")] = 0.95,
    interval: Annotated[str, flag("t|bootstrap", "How intervals are made.")] = "t",
    by: Annotated[
        str | None, flag("COLUMN", "Also evaluate each subgroup, by a column known at the start.")
    ] = None,
    factor_gains: Annotated[
        bool, switch("--factor-gains", "Also find the gain from changing each factor alone.")
    ] = False,
    fit_behavior: Annotated[
        bool, switch("--fit-behavior", "Fit the logging policy's probabilities to the log.")
    ] = False,
    n_jobs: Annotated[
        int | None, flag("N", "How many blocks of a Parquet log to work on at once.")
    ] = None,
    scheduler: Annotated[
        str | None, flag("ADDRESS", "A Dask scheduler whose workers take the blocks.")
    ] = None,
    device: Annotated[str, flag("NAME", "Where networks are fitted, as in cuda.")] = "cpu",
    seed: Annotated[int, flag("N", "For networks, rollouts, folds and the bootstrap.")] = 0,
    report: Annotated[Path | None, flag("FILE", "Also write a self-contained HTML page.")] = None,
    full: Annotated[bool, switch("--full", "Print every estimate, reason and note.")] = False,
    json: Json = False,
    policies: Policies,
    reading: Reading,
    risk: RiskFlags,
) -> None:
    """Estimate what a policy is worth from a log, and say how far to trust the answer.

    Several --policy are ranked and compared. With none, the log's target_prob columns are used.
    """
    from ope.api import evaluation
    from ope.api.estimators import checked_estimators
    from ope.api.options import Options, check_gamma, check_interval
    from ope.api.risk import evaluate_with_risk
    from ope.cli.output import json_text, working
    from ope.logs.formats.saving import writable
    from ope.logs.streaming.source import open_log
    from ope.logs.streaming.workers import Workers, connected

    # Mistakes in the flags are reported before a large log is read.
    check_gamma(gamma)
    check_interval(confidence, interval)
    risk.check()
    inputs = [log, *policies.files]
    if structure:
        inputs.append(structure)
    if report:
        values.check_not_an_input("--report", writable(report), inputs)
    options: dict[str, Any] = {
        "gamma": gamma,
        "estimators": checked_estimators(values.all_items(estimator)) if estimator else None,
        "structure": values.structure(structure),
        "confidence": confidence,
        "interval": interval,
        "by": by,
        "factor_gains": factor_gains,
        "fit_behavior": fit_behavior,
        "device": device,
        "seed": seed,
        "n_jobs": n_jobs,
    }

    answer: Result | Comparison
    with connected(scheduler) as client, working("Evaluating"):
        needs_whole_log = risk.asked_for or Options(**options).needs_whole_log
        workers = Workers(n_jobs, client)
        # It may be a `Source`, which `evaluate` takes though its public signature does not say so.
        opened: Any = open_log(log, reading.keywords(), workers, whole=needs_whole_log)
        episodes = _in_memory(opened)
        targets = policies.load(actions_of(episodes))
        options["groups"] = values.groups(groups, episodes.factors)
        options["client"] = client
        if risk.asked_for:
            worst, below = risk.worst or (), risk.below or ()
            answer = evaluate_with_risk(opened, targets, Options(**options), worst, below)
        elif len(targets) > 1:
            answer = evaluation.compare(opened, targets, **options)
        else:
            answer = evaluation.evaluate(opened, _only(targets), **options)

    if report:  # first, so that it is written even if the reader of a pipe stops early
        from ope.results.page import save_page  # loads matplotlib

        save_page(answer, report, command=shlex.join(["ope", *context.obj]), files=inputs)
    if json:
        print(json_text(answer))
    else:
        print("\n\n".join([answer.details() if full else str(answer), *risk_paragraphs(answer)]))


def check(
    *,
    log: Log,
    structure: Structure = None,
    json: Json = False,
    policies: Policies,
    reading: Reading,
) -> None:
    """Test whether a log and a policy can be decomposed by factor, and find the valid groups."""
    from ope.api import evaluation
    from ope.cli.output import json_text, working
    from ope.logs.streaming.source import open_log
    from ope.logs.streaming.workers import Workers
    from ope.results.text import check_text

    policies = policies.at_most_one("check")
    declared = values.structure(structure)
    with working("Checking"):
        opened = open_log(log, reading.keywords(), Workers())
        episodes = _in_memory(opened)
        targets = policies.load(actions_of(episodes))
        answer = evaluation.check(episodes, _only(targets), structure=declared)
    if episodes is not opened:
        print(
            f"The log is large, so {len(episodes):,} of its episodes were checked.", file=sys.stderr
        )
    print(json_text(answer) if json else check_text(answer))


def _in_memory(log: "Episodes | Source") -> "Episodes":
    """The whole log, or the sample of one that stays on disk."""
    from ope.logs.streaming.source import Source

    return log.sample if isinstance(log, Source) else log


def _only(targets: dict[str, "Policy"]) -> "Policy | None":
    """The one policy, or None, which stands for the log's `target_prob` columns."""
    return next(iter(targets.values()), None)


def _make_envs(env_id: str, n_episodes: int, texts: dict[str, str]) -> "AnyVectorEnv":
    """A vector environment, with the arguments whose `texts` are those of --env-kwargs."""
    from ope.logs.collect import make_vector

    if ":" in env_id:
        module_of(env_id)
    kwargs = {name: values.literal(text) for name, text in texts.items()}
    try:
        return make_vector(env_id, n_episodes, **kwargs)
    except ValueError as error:
        if isinstance(error, InputError) and not isinstance(error.__cause__, TypeError):
            raise
        # The id is known, so this is the environment's own word on its arguments.
        message = str(error.__cause__ or error)
        why = message.partition(" was raised from")[0].rstrip(".")  # Gymnasium adds the rest
        raise InputError(f"Cannot make {env_id!r}: {why}. Check --env-kwargs.") from error
