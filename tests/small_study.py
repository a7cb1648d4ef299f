"""A study that is quick to compile. The stored checkpoint was made from it: do not change it."""

import jax
import jax.numpy as jnp

import eeq


def generate(key, n, shift=0.0):
    noise = jax.random.normal(key, (n,))
    # About one data set in eight has no geometric mean.
    return {"y": jnp.exp(noise + shift) - jnp.where(noise[0] > 1.15, 100, 0)}


STACKS = {
    "plain": eeq.Stack(mean=eeq.Derived(lambda data, weights: weights @ data["y"] / weights.sum())),
    "lognormal": eeq.Stack(
        mu=eeq.Equation(lambda mu, data: jnp.log(data["y"]) - mu),
        mean=eeq.Derived(lambda mu: jnp.exp(mu + 0.5), scale="log"),
    ),
}


def run(replicates=24, generate=generate, stacks=STACKS, **options):
    options = {"n": 30, "truth": {"mean": 1.6487, "mu": 0}, "seed": 3} | options
    return eeq.simulate(generate, stacks, replicates=replicates, **options)
