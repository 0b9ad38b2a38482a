from ayujax.tables._cells._years import date_of
from tests.lengths.simulated import Fishery
from tests.stochastic.simulated import truth, weighings
from tests.tags.simulated import returns


def sheets():
    tag, age, weight = weighings(truth("none")[0], 100, 0)
    released, recaptured, years = returns(150, 0)
    time, length = Fishery(dates=8, years=1.6).sample(0)
    return {
        "tags": {"tag": tag, "age": age, "weight": weight},
        "returns": {"released": released, "recaptured": recaptured, "years": years.round(2)},
        "lengths": {"date": [date_of(year) for year in time], "length": length},
    }
