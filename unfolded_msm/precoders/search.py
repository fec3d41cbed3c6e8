"""Several tries of a precoder, each refined by flips, of which the best is sent."""

from unfolded_msm.errors import check_integer
from unfolded_msm.precoders.base import Look, Method
from unfolded_msm.precoders.flip import Flipped

DEFAULT_TRIES, MAX_TRIES = 16, 4096


class Searched(Flipped):
    name, look = "+search", Look(" + search", "", "", "-.")  # added to the base's

    def __init__(self, base: Method, tries: int = DEFAULT_TRIES) -> None:
        super().__init__(base)
        check_integer("the number of tries", tries, 1, MAX_TRIES)
        self.tries = tries
