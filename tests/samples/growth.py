import numpy as np


def sheets():
    rng, age = np.random.default_rng(0), np.tile(np.arange(1.0, 13), 20)
    length = 60 * -np.expm1(-0.3 * (age + 0.5)) + rng.normal(0, 2, len(age))
    weight = 0.01 * length**3 * rng.lognormal(0, 0.1, len(age))
    sex = np.repeat(["F", "M"], 120)
    return {"fish": {"age": age, "length": length, "weight": weight, "sex": sex}}
