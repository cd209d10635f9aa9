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
    st.integers(1, 32),
)


def to_word(signal, value):
    words, saturated = np.zeros(1), np.zeros(1, np.uint32)
    quantise(scales_of([signal]), np.array([value]), words, saturated, 1)
    return words[0], saturated[0]


def to_value(signal, word):
    values = np.zeros(1)
    fits = dequantise(scales_of([signal]), np.array([word], float), values)
    return values[0], fits


@given(signals, st.floats(0, 1))
def test_a_value_in_range_comes_back_within_half_a_step(signal, share):
    value = min(signal.low + share * (signal.high - signal.low), signal.high)
    word, saturated = to_word(signal, value)
    assert not saturated
    assert abs(to_value(signal, word)[0] - value) <= 0.50001 * (signal.high - signal.low) / (2**signal.bits - 1) + 1e-12


@given(signals, st.integers(0, 65535))
def test_a_word_comes_back_exactly_unless_it_has_too_many_bits(signal, word):
    value, fits = to_value(signal, word)
    assert fits == (word < 2**signal.bits)
    assert to_word(signal, value)[0] == min(word, 2**signal.bits - 1)


@given(signals, st.floats(allow_nan=False), st.floats(allow_nan=False))
def test_a_larger_value_never_has_a_smaller_word(signal, a, b):
    assert to_word(signal, min(a, b))[0] <= to_word(signal, max(a, b))[0]


def test_saturation_is_reported_for_each_signal():
    scales = scales_of([Signal(name="x", low=-1, high=1, bits=4)] * 40)
    words, saturated = np.zeros(40), np.ones(2, np.uint32)
    quantise(scales, np.array([1.0, 1.01, -np.inf, np.nan, -1.0] + [0] * 28 + [2] * 7), words, saturated, 35)
    assert (words[:5].tolist(), saturated.tolist()) == ([15, 15, 0, 0, 0], [0b01110, 0b110])


@given(st.integers(-(2**31), 2**31), st.integers(1, 2**32 - 1), st.floats(1e-9, 1e3), st.floats(0, 1))
def test_with_a_resolution_each_multiple_comes_back_exactly(first, last, step, share):
    signal = Signal(name="x", low=first * step, high=(first + last) * step, bits=32, resolution=step)
    for count in {first, first + last, first + int(share * last), min(max(0, first), first + last)}:
        assert to_word(signal, count * step) == (count - first, False)
        assert to_value(signal, count - first) == (count * step, True)
        assert (signal.word_of(count * step), signal.values_of(count - first)) == (count - first, count * step)
    assert not to_value(signal, last + 1)[1]


@pytest.mark.parametrize("word", [np.nan, np.inf, 1.5])
def test_a_float_beyond_its_limits_is_no_valid_word(word):
    assert not to_value(Signal(name="x", low=-1, high=1, type="float", bits=64), word)[1]


@pytest.mark.parametrize(
    "fields", [{"bits": 0}, {"bits": 33}, {"type": "float"}, {"resolution": 1e-9}, {"high": 0}, {"name": "=x"}]
)
def test_an_impossible_signal_is_refused(fields):
    with pytest.raises(ValueError, match="Signal"):
        Signal(**{"name": "x", "low": 0, "high": 1} | fields)
