"""The package's own metrics."""

from unfolded_msm.evaluation.metrics.aclr import ACLR
from unfolded_msm.evaluation.metrics.coded import CodedErrors
from unfolded_msm.evaluation.metrics.evm import EVM
from unfolded_msm.evaluation.metrics.functions import Functions
from unfolded_msm.evaluation.metrics.gap import DualityGap
from unfolded_msm.evaluation.metrics.gmi import GMI
from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.metrics.sent_power import SentPower
from unfolded_msm.evaluation.metrics.shared_gain import SharedGain
from unfolded_msm.evaluation.metrics.spectrum import GuardBand
from unfolded_msm.evaluation.metrics.worst_user import WorstUser

METRICS: tuple[type[Metric], ...] = (
    GMI,
    CodedErrors,
    EVM,
    GuardBand,
    DualityGap,
    WorstUser,
    ACLR,
    Functions,
    SentPower,
    SharedGain,
)
SHOWN = {"ber": Shown("Uncoded BER", is_error_rate=True)}
SHOWN |= {name: shown for metric in METRICS for name, shown in metric.shown.items()}


def shown_as(name: str) -> Shown:
    """A user's metric goes by its name."""
    return SHOWN.get(name, Shown(name))
