"""The machinery under `qsim.MomentClosure`: the moment equations and their solver."""
