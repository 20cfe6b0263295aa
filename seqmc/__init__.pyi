from . import models as models
from ._errors import CollapseError as CollapseError
from ._errors import DataError as DataError
from ._errors import ModelError as ModelError
from ._errors import PerformanceWarning as PerformanceWarning
from ._errors import SamplingWarning as SamplingWarning
from .evaluation._compare import compare as compare
from .evaluation._plots import plot_bayes_factor as plot_bayes_factor
from .evaluation._plots import plot_ess as plot_ess
from .evaluation._plots import plot_filtered as plot_filtered
from .evaluation._plots import plot_genealogy as plot_genealogy
from .inference._bootstrap import Bootstrap as Bootstrap
from .inference._history import History as History
from .inference._kalman import Kalman as Kalman
from .inference._predictive import compute_log_likelihood as compute_log_likelihood
from .inference._predictive import sample_posterior_predictive as sample_posterior_predictive
from .inference._predictive import sample_prior_predictive as sample_prior_predictive
from .inference._predictive import simulate as simulate
from .inference._sample import sample as sample
from .io._results import load as load
from .io._results import save as save
from .models._compiled import CompiledModel as CompiledModel
from .models._model import StateSpaceModel as StateSpaceModel

__version__: str
