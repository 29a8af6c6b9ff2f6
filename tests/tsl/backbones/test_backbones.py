import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from tsl.autoregression.fit import lagged
from tsl.backbones import BACKBONES
from tsl.backbones.clockwork import PERIODS, ClockworkRNN
from tsl.backbones.ftnet import FTNet
from tsl.training.passes import lagged_errors


@pytest.mark.parametrize("name", BACKBONES)
@given(steps=st.integers(2, 40), data=st.data())
def test_an_output_depends_on_earlier_inputs_alone(name, steps, data):
    torch.manual_seed(0)
    cut, x = data.draw(st.integers(1, steps - 1)), torch.randn(2, steps, 3)
    backbone = BACKBONES[name](3, 2)
    torch.testing.assert_close(backbone(x[:, :cut]), backbone(x)[:, :cut])


def test_ftnet_equals_its_complex_recursion():
    a, b, x = 0.7, 1.3, torch.randn(2, 9, 3)
    net = FTNet(3, 1, 5, a, b)
    w, v = net.memory.weight_ih_l0 / b, net.memory.weight_hh_l0 / a
    memory, signals = torch.zeros(2, 5), []
    for t in range(9):
        z = complex(a, b) * torch.complex(x[:, t] @ w.T, memory @ v.T)
        memory = z.imag.tanh()
        signals.append(z.real.tanh())
    torch.testing.assert_close(net(x), net.readout(torch.stack(signals, 1)))


def test_the_clockwork_equals_a_step_by_step_one():
    net, x = ClockworkRNN(3, 1, 10), torch.randn(2, 37, 3)
    state, states = [torch.zeros(2, 2)] * 5, []
    for t in range(37):
        before = list(state)
        for i, (period, cell) in enumerate(zip(PERIODS, net.cells, strict=True)):
            if t % period == 0:
                heard = torch.cat([x[:, t], *before[:i]], 1) @ cell.weight_ih_l0.T + cell.bias_ih_l0
                state[i] = (heard + before[i] @ cell.weight_hh_l0.T + cell.bias_hh_l0).tanh()
        states.append(torch.cat(state, 1))
    torch.testing.assert_close(net(x), net.readout(torch.stack(states, 1)))


@given(
    st.lists(st.sampled_from([1.0, -2.0, 3.0, np.nan]), min_size=1, max_size=12), st.integers(0, 4)
)
def test_training_lags_errors_as_the_head_does(errors, order):
    values = torch.tensor([errors])
    lags = lagged_errors(values.nan_to_num(7.0), ~values.isnan(), order)
    np.testing.assert_array_equal(lags[0], lagged(np.array(errors), order)[:-1])
