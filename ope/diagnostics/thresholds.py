"""The numbers that decide a verdict or a recommendation, each with its reason.

Code that runs before the diagnostics keeps the numbers that shape its measurements: the search for
dependencies in `structure/`, and the steps that matter in `estimators/tails.py`.
"""

from typing import NamedTuple

from ope.estimators.protocol import Assumption


class Limits(NamedTuple):
    """Above these, a measure earns each verdict."""

    caution: float
    unreliable: float


# --- Weights (weights.py) ---

# Effective sample sizes. Below the first, a handful of episodes decide the value. Below the second,
# they decide its standard error, which is then usually too small.
ESS_UNRELIABLE = 20
ESS_CAUTION = 80
# Above this Pareto index, a weighted average converges too slowly to use (Vehtari et al., 2024).
WEIGHT_TAIL_LIMIT = 0.7
# Weights with an effective sample size of this share of the episodes are too alike to do harm.
EVEN_WEIGHTS_SHARE = 0.5
# Where fewer episodes than this carry the standard error, it needs weights with a finite variance.
# That is in doubt unless they are so alike as to keep the following share of the episodes.
FEW_CARRY_THE_ERROR = 10
ALIKE_WEIGHTS_SHARE = 0.9
# True weights average 1. Chance seldom takes them so many standard errors away, even over several
# components; and probabilities that were rounded can move the mean by the slack.
MEAN_WEIGHT_ERRORS = 3.5
MEAN_WEIGHT_SLACK = 1e-3
# A mean that is off by this share puts the value about as far off.
MEAN_WEIGHT_UNRELIABLE = 0.1

# --- Subjects (sampling.py) ---

# Effective numbers of subjects. They are lower than those of episodes, as a subject's influence is
# a sum, and closer to normal. The episodes must still pass their own thresholds.
SUBJECTS_UNRELIABLE = 10
SUBJECTS_CAUTION = 30

# --- Support (support.py) ---

# Probability mass counts as unsupported at so many standard errors. The bar is high because every
# factor is measured in several ways, and a finding stands against all the estimates.
SUPPORT_ERRORS = 4.5
# With fewer rows, the standard error of the mean ratio is no guide.
SUPPORT_MIN_ROWS = 30
# The chance per episode of an unsupported action: what is harmless, and what is ruinous.
UNSUPPORTED_HARMLESS = 1e-3
UNSUPPORTED_RUINOUS = 0.05
# A probability above this is 1, but for rounding to float32.
CERTAINTY = 1 - 1e-6

# --- The logged probabilities (calibration.py and probabilities.py) ---

# The chance of calling true probabilities wrong, over all the tests of a column's kind in a log.
# It is small because the finding stands against every estimate that uses them.
P_MISCALIBRATED = 5e-4
# Probabilities that all have so few decimals may have been rounded, which is no fault of kind.
ROUNDED_DIGITS = (2, 3, 4)
# Rounding both policies' probabilities to two decimals moves a typical ratio by up to this share.
ROUNDED_RATIO = 0.02
# Inverse probabilities and ratios count up to so many times their median. A lower cap would hide
# rare actions that are too frequent, and with a higher one a few rows would make all the variance.
MAX_TIMES_TYPICAL = 20

# --- Returns (returns.py) ---

# A tail with a larger Pareto index has no finite variance, which every standard error assumes.
RETURN_TAIL_LIMIT = 0.5
# The returns kept from each end: enough to know a tail's index to about 0.1.
RETURN_TAIL_SIZE = 300
# An unbiased estimate may overshoot the range of possible returns by its noise: by so many standard
# errors, but by no more than this share of the largest return.
OVERSHOOT_ERRORS = 4
OVERSHOOT_SHARE = 0.05
# A large reward is taken to come only at an episode's end once so many last steps have paid more
# than any earlier step. Even with two steps an episode, chance does that in one log of a thousand.
MIN_FINAL_REWARDS = 10

# --- Many favored choices at once (favor.py and combinations.py) ---

# Combinations with less of the target's probability than this matter only as a rare large reward.
MIN_FAVORED_MASS = 0.02
# A bonus that the log could not show is taken to be worth so many standard deviations of reward.
UNSEEN_BONUS = 2
# A set of combinations is thin if the target takes it so many times as often as the log does. Past
# the share that follows, what its few rows leave open widens the interval.
THIN_TIMES = 20
THIN_MASS = 0.1
# The chance of finding that the favored combinations earn differently, where they do not.
P_FAVORED_SURPRISE = 0.002

# --- Fits (fits.py and markov.py) ---

# The p-values, over all the tests of a kind, that call for caution and that leave no doubt.
P_SUSPECT = 0.02
P_CERTAIN = 1e-5
# Below this p-value something is taken to be hidden, and may matter in ways that no test found.
P_HIDDEN = 1e-3
# A stake is a first-order estimate of a bias. At so many standard errors it is more than noise.
CLEAR_STAKE = 3
# With no failed test behind it, a stake must show by itself, at so many.
LONE_STAKE = 4
# The bias is taken to be at most the estimate, times this if it is clear, plus so many standard
# errors. The interval's own margin for noise comes on top.
STAKE_MARGIN = 1.5
STAKE_ERRORS = 1
# A wider interval deals with a clear bias of up to so many standard errors; or, however large the
# log, of up to this share of the returns' spread.
SMALL_STAKE_ERRORS = 2
SMALL_STAKE_SPREAD = 0.05
# It deals with a bound that is only noise up to this share, past which the first order is no guide.
UNCLEAR_STAKE_SPREAD = 0.5
# In discounted steps per episode: so many guesses, where the log shows nothing, ruin an estimate.
MAX_UNSEEN = 0.05
# Above this discounted chance of outliving the longest episode, the reward left out counts.
MAX_OUTLIVING = 0.01
# A bias under this many standard errors leaves a 95% interval covering 92% of the time.
HARMLESS_BIAS = 0.5
# Log-probabilities that differ by less may only have been rounded.
SAME_LOG_PROB = 0.01
# The test for carryover caps the log-ratios, so that a few large ones do not drown the rest.
MAX_CARRYOVER_LOG_RATIO = 2
# The test for memory tries every factor's earlier action only up to so many factors: with more, the
# added tests would cost it its power.
MAX_FACTORS_FOR_ALL_ACTIONS = 4

# --- Blanks in the state (blanks.py) ---

# An interval is widened in proportion to the target's gain as the fit sees it. Past this share of
# blank rows, the fit may see too little of the gain for that to be a guide.
MAX_BLANK_SHARE = 0.25
# The p-value at which blanks are taken to say something. It adds little to the alarms of P_SUSPECT.
P_INFORMATIVE_BLANKS = 0.002
# The share of the target's choices that may change when blanks are filled. It is about the share by
# which the value of those choices is then off.
MAX_MOVED_BY_BLANKS = 0.01

# --- Learned models (simulations.py) ---

# Shares of the target's steps, in states or with actions unlike the log's. About 1% of the log's
# own steps count as such, and a network carries a smooth trend some way beyond its data. Past the
# second share, much of the answer is that guess.
OFF_THE_LOG = Limits(0.1, 0.4)
# No trend says what an untried discrete action does. The first is a few of the 1,000 steps checked.
UNTRIED_DISCRETE = Limits(0.002, 0.05)
# Few episodes where the target goes make the spread between fits a poor guide. That does no harm if
# resampling them hardly moves the value: if the fits make up less than this share of its variance.
FITS_MATTER = 0.2
# Above this discounted chance of outliving the longest episode, a main part of the value is unseen.
OUTLIVING_UNRELIABLE = 0.25
# An error that a check shows, in standard deviations of the logged returns. The interval grows to
# cover any such error; but one this large suggests others that no check has seen.
MODEL_ERROR = Limits(0.5, 2.0)
# Returns with no spread count as having this share of their size, about as near as networks come.
MODEL_PRECISION = 1e-3
# Two fitted values differ by more than their own noise at so many standard errors.
OPINION_ERRORS = 3
# Shares of a variable's variance that earlier steps explain, beyond the model. A network's own
# misfit leaves them up to about the first. The second takes a missing variable, such as a velocity.
MEMORY = Limits(0.05, 0.25)

# --- Intervals and agreement (verdicts.py and agreement.py) ---

# A standard error that rests on fewer episodes than this is more often too small than not.
MIN_EFFECTIVE_EPISODES = 5
# Two estimates disagree if their paired interval at this level leaves out zero. A result makes some
# dozens of such tests, and one false alarm marks an estimate unreliable.
AGREEMENT = 0.998

# --- The return distribution (risk.py and spread.py) ---

# Effective episodes in a tail. Below the first, it is mostly a guess. Below the second, they say
# too little of its shape for an interval to hold.
TAIL_UNRELIABLE = 5
TAIL_CAUTION = 20
# A tail is compared with a model's if it has so many.
TAIL_TO_COMPARE = 10
# A gap counts at so many standard errors, as some twenty overlapping ones are looked at.
SPREAD_ERRORS = 3.5
# The share by which a model may miss a tail of the logging policy. The intervals grow to cover any
# such error; but one this large suggests others where the target goes.
SPREAD_MISFIT = Limits(0.15, 0.5)

# --- Rounding ---

# Relative to the numbers compared: what arithmetic in float64 can leave, and what float32 can.
ROUNDING = 1e-9
COARSE_ROUNDING = 1e-6
# The same, where the numbers compared may be zero.
NEGLIGIBLE = 1e-12

# --- The recommendation (recommendation.py) ---

# The share of the target's gain that a fault of each level puts in doubt, if it was not measured.
DOUBTS = (0.0, 0.1, 0.25, 0.5)
# A fault may also hide a gain. So the gain counts as larger, by this share of the returns' spread.
LEAST_GAIN = 0.2
# A gap of so many expected errors, between two estimates, may be chance.
GAP_ERRORS = 2
# An expected error is only a guess where a check fails, so it counts so many times, by level.
LEVEL_HANDICAPS = (1.0, 2.0, 3.0, 3.0)
# No check is perfect, so an estimate that assumes more must be this much tighter to be preferred.
HANDICAPS = {
    Assumption.PROBABILITIES: 1.0,
    Assumption.STRUCTURE: 1.05,
    Assumption.MARKOV_STATE: 1.1,
    Assumption.STRUCTURE | Assumption.MARKOV_STATE: 2.0,
}
