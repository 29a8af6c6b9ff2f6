"""The tracking head: regressions of the errors that go on learning after the fit."""
