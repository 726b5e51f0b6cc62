"""Every public function as one of a stack of 2 x 2 pages, for test_routes.py. Each needs a row.

Each array argument is made of that stack, so that all are differentiated, in any framework.
"""

import numpy as np

import batched_expm as be

A, V = np.array([[-0.5, 1], [-2, -1.25]]), np.array([[0.3, -1], [0.7, 0.4]])
Y = [[0.3, -1], [np.nan, 0.5], [-0.7, 0.1]]


def _step(a):
    return a[..., 0, 0] ** 2 + 0.25


def _timeless(a):
    return a[..., None, :, :]


def _simulate(a, **options):
    steps, g = _step(a)[..., None], a * a
    return be.simulate(a, a[..., 0, :], steps, B=a, u=a, G=g, noise=g, **options)


def _propagate(a, **options):
    ad, start, drive = _timeless(_timeless(a)) / 2, a[..., :1, :], a[..., None, :]
    return be.propagate(ad, start, drive, axis=-2, **options)[..., 0, :]


def _model(a):
    ad, covariance = _timeless(a) / 2, a @ a.swapaxes(-1, -2)
    noise = _timeless(covariance)
    return ad, noise, ad * ad, noise, Y, a[..., 0, :], covariance, a[..., :1, :]


def _all_of(estimate):
    return estimate.log_likelihood[..., None] + estimate.x + estimate.P[..., 0]


def _sampled(a, **_):
    ad, bd, cd, dd, _ = be.cont2discrete((a, a, a, a), _step(a), "foh")
    return ad + bd + cd + dd


FUNCTIONS = {
    "expm": lambda a, **options: be.expm(a, _step(a), **options),
    "expm1": lambda a, **options: be.expm1(a, **options),
    "phi": lambda a, **options: be.phi(a, _step(a), k=2, **options),
    "expm_frechet": lambda a, **options: sum(be.expm_frechet(a, a * a, **options)),
    "expm_cond": lambda a, **_: be.expm_cond(a)[..., None, None],
    "discretize": lambda a, **options: sum(be.discretize(a, a * a, _step(a), **options)),
    "logm": lambda a, **options: be.logm(a, **options),
    "undiscretize": lambda a, **options: sum(be.undiscretize(a, a * a, _step(a), **options)),
    "discretize_noise": lambda a, **options: sum(be.discretize_noise(a, a, _step(a), **options)),
    "discretize_diffusion": lambda a, **options: sum(
        be.discretize_diffusion(a, a * a, _step(a), **options)
    ),
    "stationary_covariance": lambda a, **options: be.stationary_covariance(a, a * a, **options),
    "cont2discrete": _sampled,
    "propagate": _propagate,
    "simulate": _simulate,
    "kalman_filter": lambda a, **options: _all_of(be.kalman_filter(*_model(a), **options)),
    "kalman_smoother": lambda a, **options: _all_of(be.kalman_smoother(*_model(a), **options)),
}
NOT_FUNCTIONS_OF_PAGES = {"Johnson", "Kallstrom", "Sastre", "plan"}  # `plan` gives whole numbers


def squares(function):
    return lambda a: ((function(a) + 1) ** 2).sum()


def difference(function):
    """The derivative at A along V."""
    return (function(A + 1e-5 * V) - function(A - 1e-5 * V)) / 2e-5


DATA = np.linspace(0.5, 1, 16).reshape(4, 2, 2)


def with_data(name, engine):
    """The function of one A that all pages share, and of their data."""
    beside_data = {  # where A itself is an operand, and meets the data only inside the function
        "expm": lambda a, d: be.expm(a, d, engine=engine),
        "discretize": lambda a, d: be.discretize(a, d, 0.5, engine=engine).Bd,
        "discretize_diffusion": lambda a, d: be.discretize_diffusion(a, a, d, engine=engine).Gd,
        "undiscretize": lambda a, d: be.undiscretize(a, d, 0.5, engine=engine).B,
        "propagate": lambda a, d: be.propagate(a, 0, d, engine=engine),
        "kalman_filter": lambda a, d: be.kalman_filter(a, 1, a, 1, d, 0, 1, engine=engine).x,
        "kalman_smoother": lambda a, d: be.kalman_smoother(a, 1, a, 1, d, 0, 1, engine=engine).x,
    }
    return beside_data.get(name, lambda a, d: FUNCTIONS[name](a * d, engine=engine))


def check_shard_map(names, engine):
    """Data-parallel training, on two devices: each has all of A, and its own data."""
    import jax
    from jax.sharding import AxisType, PartitionSpec

    mesh = jax.make_mesh((2,), ("data",), axis_types=(AxisType.Auto,))
    whole, cut = PartitionSpec(), PartitionSpec("data")
    for name in names:
        function = with_data(name, engine)
        in_shards = jax.shard_map(function, mesh=mesh, in_specs=(whole, cut), out_specs=cut)
        found = jax.jit(jax.grad(squares(lambda a, f=in_shards: f(a, DATA))))(A)
        truth = difference(squares(lambda a, f=function: f(a, DATA)))
        np.testing.assert_allclose((found * V).sum(), truth, rtol=1e-6, err_msg=name)


def check_explicit_mesh(names, engine, second):
    """The same where the layout is part of each array's type, with slopes in both modes."""
    import jax
    from jax.sharding import AxisType, NamedSharding, PartitionSpec

    mesh = jax.make_mesh((2,), ("data",), axis_types=(AxisType.Explicit,))
    data = jax.device_put(DATA, NamedSharding(mesh, PartitionSpec("data")))
    for name in names:
        function = with_data(name, engine)

        def slopes(a, d, function=function):
            loss = squares(lambda a: function(a, d))
            if second:
                return jax.jvp(lambda a: (jax.grad(loss)(a) * V).sum(), (a,), (V,))[1]
            return (jax.grad(loss)(a) * V).sum(), jax.jvp(loss, (a,), (V,))[1]

        loss = squares(lambda a, f=function: f(a, DATA))
        truth = difference(
            jax.jit(lambda a, f=loss: (jax.grad(f)(a) * V).sum()) if second else loss
        )
        with jax.set_mesh(mesh):
            compiled = jax.jit(slopes).lower(A, data).compile()
            np.testing.assert_allclose(compiled(A, data), truth, rtol=1e-6, err_msg=name)
        assert "all-gather" not in compiled.as_text(), name
