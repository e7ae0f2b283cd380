"""Decodes a random low-density parity-check code on a noisy channel, by belief propagation."""

import argparse
import warnings

import torch

import dbcg_torch as dbcg

BITS_IN_A_CHECK, CHECKS_OF_A_BIT = 6, 3


def gallager_checks(bits):
    """Three shuffles of the bits, each cut into checks."""
    shuffles = [torch.randperm(bits) for _ in range(CHECKS_OF_A_BIT)]
    return torch.cat(shuffles).view(-1, BITS_IN_A_CHECK)


def decode(checks, received, noise):
    """The likeliest value of each bit. `received` is (frames, bits): -1 or +1, plus noise."""
    bits = received.shape[1]
    channel = dbcg.FactorStack(range(bits), torch.stack([-received, received], -1) / noise**2)
    is_even = torch.arange(BITS_IN_A_CHECK + 1) % 2 == 0
    model = dbcg.Model([2] * bits, [channel, dbcg.CountFactor(checks, is_even.log())])
    with warnings.catch_warnings():  # it has no error bars, but the checks can test its answer
        warnings.simplefilter("ignore", dbcg.ConvergenceWarning)
        beliefs = dbcg.marginals(model, method="bp")
    return torch.stack([*beliefs.values()], 1).argmax(2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--frames", type=int, default=100)
    parser.add_argument("--noise", type=float, default=0.75, help="its standard deviation")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    torch.manual_seed(arguments.seed)
    checks = gallager_checks(1008)
    # The code is linear, so the word of zeros is as hard to decode as any other.
    received = -1 + arguments.noise * torch.randn(arguments.frames, 1008)
    decoded = decode(checks, received, arguments.noise)
    failed = (decoded[:, checks].sum(2) % 2).any(1)
    print(f"Wrong bits as received: {(received > 0).double().mean():.4f}")
    print(f"Wrong bits as decoded: {decoded.double().mean():.4f}")
    print(f"Frames that fail a check: {failed.sum()} of {arguments.frames}")
