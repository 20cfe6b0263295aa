from ._classic import constant_level as constant_level
from ._classic import local_level as local_level
from ._classic import nonlinear_growth as nonlinear_growth
from ._classic import regime_switching as regime_switching
from ._classic import stochastic_volatility as stochastic_volatility
from ._datasets import nile as nile
from ._linear_gaussian import linear_gaussian as linear_gaussian
