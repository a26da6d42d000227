"""Times to events, and other responses that may be censored."""

from spvmp.families.survival.censoring import Censored, Censoring
from spvmp.families.survival.cox import Cox
from spvmp.families.survival.weibull import Weibull

__all__ = ["Censored", "Censoring", "Cox", "Weibull"]
