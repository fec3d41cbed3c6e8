"""The package's own metrics."""

from unfolded_msm.evaluation.metrics.coded import CodedErrors
from unfolded_msm.evaluation.metrics.evm import EVM
from unfolded_msm.evaluation.metrics.gap import DualityGap
from unfolded_msm.evaluation.metrics.gmi import GMI
from unfolded_msm.evaluation.metrics.metric import Metric, Shown
from unfolded_msm.evaluation.metrics.sent_power import SentPower
from unfolded_msm.evaluation.metrics.shared_gain import SharedGain
from unfolded_msm.evaluation.metrics.spectrum import GuardBand

METRICS: tuple[type[Metric], ...] = (
    GMI,
    CodedErrors,
    EVM,
    GuardBand,
    DualityGap,
    SentPower,
    SharedGain,
)
SHOWN = {"ber": Shown("Uncoded BER", is_error_rate=True)}
SHOWN |= {name: shown for metric in METRICS for name, shown in metric.shown.items()}
