"""The family for spans with no closed form: varying or nonlinear dynamics, and continuous sensors."""
