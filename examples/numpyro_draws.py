"""From a NumPyro model with a positive scale to thinned draws, and a mean with its error bar."""

import jax
import numpy as np
import numpyro
from numpyro import distributions
from numpyro.infer import MCMC, NUTS
from numpyro.infer.util import constrain_fn, potential_energy, unconstrain_fn
from plotting import plt, save

import kedict_jax as kd

jax.config.update("jax_enable_x64", True)

data = np.array([4.1, 5.6, 3.2, 6.3, 4.9, 5.2, 2.8, 5.9])


def model():
    centre = numpyro.sample("centre", distributions.Normal(0.0, 10.0))
    scale = numpyro.sample("scale", distributions.HalfNormal(5.0))
    numpyro.sample("y", distributions.Normal(centre, scale), obs=data)


# Stein's identity needs all of R^d, so a position holds the unconstrained parameters.
def log_density(position):
    return -potential_energy(model, (), {}, position)


def scale_at(position):
    return constrain_fn(model, (), {}, position)["scale"]


mcmc = MCMC(
    NUTS(model),
    num_warmup=100,
    num_samples=250,
    num_chains=2,
    chain_method="vectorized",
    progress_bar=False,
)
mcmc.run(jax.random.key(0))
samples = mcmc.get_samples(group_by_chain=True)  # a dict of arrays of shape (chains, draws)
draws = jax.vmap(jax.vmap(lambda sample: unconstrain_fn(model, (), {}, sample)))(samples)

kept = kd.select.stein_thin(draws, log_density, 40, unique=True, chains=True)
thinned = {name: values[kept] for name, values in draws.items()}
post = kd.bq.expectation(log_density, thinned, scale_at)
scales = samples["scale"].ravel()
print(f"mean of the scale: all {len(scales)} draws {scales.mean():.3f}, 40 of them {post}")

figure, axes = plt.subplots(figsize=(6.5, 4.5))
axes.plot(draws["centre"].ravel(), scales, ".", color="0.8", label="two chains of NUTS")
axes.plot(thinned["centre"], jax.vmap(scale_at)(thinned), "C3o", label="Stein thinning")
label = f"mean of the scale, {post.mean:.4f} ± {post.interval()[1] - post.mean:.4f} (95%)"
axes.axhline(post.mean, label=label)
axes.set(xlabel="centre", ylabel="scale")
figure.legend(loc="outside upper center", ncols=2)
save(figure, "numpyro_draws")
