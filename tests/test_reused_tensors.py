"""A user's function may return the same tensor from every call."""

import torch
from test_extras import QPSK, Tagged, informed

import unfolded_msm as um


def test_an_estimator_may_write_each_estimate_in_the_same_place():
    place = torch.zeros(2, 12, dtype=torch.complex128)
    size = {"channels": 9, "symbols": 5, "power_db": 0, "workers": 1}
    reusing, perfect = (
        um.simulate_ber("zf", QPSK, Tagged(), estimator=estimator, **size).points[0].ber
        for estimator in (lambda h, _: place.copy_(h), None)
    )
    assert reusing == perfect


def test_and_a_precoder_each_x():
    place = torch.zeros(5, 12, dtype=torch.complex128)
    precoders = {"reusing": lambda h, s, p: place.copy_(informed(h, s, p)), "plain": informed}
    size = {"channels": 9, "symbols": 5, "power_db": 0, "workers": 1}
    reusing, plain = um.simulate_ber(precoders, QPSK, Tagged(), **size).points
    assert reusing.ber == plain.ber
