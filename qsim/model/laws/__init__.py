"""The probability laws behind `Distribution`."""

from qsim.model.laws.basic import Hyperexponential as Hyperexponential
