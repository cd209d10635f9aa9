import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from coldloop.adc.quantiser import dequantise, quantise, scales_of
from coldloop.adc.table import Signal

signals = st.builds(
    lambda low, span, bits: Signal(name="x", low=low, high=low + span, bits=bits),
    st.floats(-1e3, 1e3),
    st.floats(1e-3, 1e4),
    st.integers(4, 16),
)


def to_word(signal, value):
    words = np.zeros(1, np.uint16)
    saturated = quantise(scales_of([signal]), np.array([value]), words)
    return int(words[0]), saturated


def to_value(signal, word):
    values = np.zeros(1)
    fits = dequantise(scales_of([signal]), np.array([word], np.uint16), values)
    return values[0], fits


@given(signals, st.floats(0, 1))
def test_a_value_in_range_comes_back_within_half_a_step(signal, share):
    value = min(signal.low + share * (signal.high - signal.low), signal.high)
    word, saturated = to_word(signal, value)
    assert not saturated
    assert abs(to_value(signal, word)[0] - value) <= 0.50001 * (signal.high - signal.low) / (2**signal.bits - 1)


@given(signals, st.integers(0, 65535))
def test_a_word_comes_back_exactly_unless_it_has_too_many_bits(signal, word):
    value, fits = to_value(signal, word)
    assert fits == (word < 2**signal.bits)
    assert to_word(signal, value)[0] == min(word, 2**signal.bits - 1)


@given(signals, st.floats(allow_nan=False), st.floats(allow_nan=False))
def test_a_larger_value_never_has_a_smaller_word(signal, a, b):
    assert to_word(signal, min(a, b))[0] <= to_word(signal, max(a, b))[0]


def test_saturation_is_reported_for_each_signal():
    scales = scales_of([Signal(name="x", low=-1, high=1, bits=4)] * 5)
    words = np.zeros(5, np.uint16)
    assert quantise(scales, np.array([1.0, 1.01, -np.inf, np.nan, -1.0]), words) == 0b01110
    assert words.tolist() == [15, 15, 0, 0, 0]


@pytest.mark.parametrize("fields", [{"bits": 3}, {"bits": 17}, {"high": 0}, {"name": "=x"}])
def test_an_impossible_signal_is_refused(fields):
    with pytest.raises(ValueError, match="Signal"):
        Signal(**{"name": "x", "low": 0, "high": 1} | fields)
