"""Settings for the whole suite."""

from hypothesis import HealthCheck, settings

# No deadline: a first example pays for compiling kernels.
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")
