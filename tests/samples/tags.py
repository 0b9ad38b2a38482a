from tests.stochastic.simulated import truth, weighings


def sheets():
    tag, age, weight = weighings(truth("none")[0], 100, 0)
    return {"tags": {"tag": tag, "age": age, "weight": weight}}
