"""QuantLib on the cases with stopping, jumps or events. It needs `pip install QuantLib`."""

import statistics
import time

import jumps_and_events
import numpy as np
import QuantLib as ql
import stopping

from sk_bsde.equations import AmericanPut

TODAY, DAYS = ql.Date(1, 1, 2020), ql.Actual360()
ql.Settings.instance().evaluationDate = TODAY


def after(years):
    return TODAY + round(360 * years)


def flat(rate):
    return ql.YieldTermStructureHandle(ql.FlatForward(TODAY, rate, DAYS))


def share(spot, rate, dividend, volatility):
    surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), volatility, DAYS)
    return ql.BlackScholesMertonProcess(
        ql.makeQuoteHandle(spot),
        flat(dividend),
        flat(rate),
        ql.BlackVolTermStructureHandle(surface),
    )


def put(strike, years):
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, strike)
    return ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, after(years)))


def american_put():
    return put(40, 1), ql.FdBlackScholesVanillaEngine(share(36, 0.06, 0, 0.2), 800, 400)


def heston_put():
    process = ql.HestonProcess(
        flat(0.1), flat(0), ql.makeQuoteHandle(10), 0.0625, 5, 0.16, 0.9, 0.1
    )
    return put(10, 0.25), ql.FdHestonVanillaEngine(ql.HestonModel(process), 200, 200, 50)


def call_out_at_95():
    payoff, exercise = ql.PlainVanillaPayoff(ql.Option.Call, 100), ql.EuropeanExercise(after(0.5))
    option = ql.BarrierOption(ql.Barrier.DownOut, 95, 3, payoff, exercise)
    return option, ql.FdBlackScholesBarrierEngine(share(100, 0.08, 0.04, 0.25), 800, 400)


def max_call(d, seed=None):
    """By Longstaff and Schwartz if there is a seed, and else by finite differences in d = 2."""
    payoff = ql.MaxBasketPayoff(ql.PlainVanillaPayoff(ql.Option.Call, 100))
    option = ql.BasketOption(payoff, ql.BermudanExercise([after(n / 3) for n in range(1, 10)]))
    shares = [share(100, 0.05, 0.1, 0.2) for _ in range(d)]
    if seed is None:
        return option, ql.Fd2dBlackScholesVanillaEngine(*shares, 0.0, 200, 200, 180)
    identity = ql.Matrix([[float(i == j) for j in range(d)] for i in range(d)])
    return option, ql.MCAmericanBasketEngine(
        ql.StochasticProcessArray(shares, identity),
        "pseudorandom",
        timeSteps=9,
        requiredSamples=200_000,
        nCalibrationSamples=20_000,
        seed=seed,
    )


def merton_put(american):
    """As Bates's model with a variance that hardly moves."""
    variance = 0.15**2
    process = ql.BatesProcess(
        *(flat(0.05), flat(0), ql.makeQuoteHandle(100)),
        *(variance, 1, variance, 1e-3, 0),
        *(0.1, -0.9, 0.45),
    )
    model = ql.BatesModel(process)
    if american:
        return put(100, 0.25), ql.FdBatesVanillaEngine(model, 200, 800, 5)
    payoff = ql.PlainVanillaPayoff(ql.Option.Put, 100)
    return ql.VanillaOption(payoff, ql.EuropeanExercise(after(0.25))), ql.BatesEngine(model)


def cash_dividends():
    payoff = ql.PlainVanillaPayoff(ql.Option.Call, 90)
    dividends = ql.DividendVector([after(0.3), after(0.8)], [4, 4])
    engine = ql.FdBlackScholesVanillaEngine(share(100, 0.05, 0, 0.3), dividends, 800, 400)
    return ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, after(1))), engine


def monthly_average():
    dates, payoff = (
        [after(n / 12) for n in range(1, 13)],
        ql.PlainVanillaPayoff(ql.Option.Call, 100),
    )
    option = ql.DiscreteAveragingAsianOption(
        ql.Average.Geometric, 1.0, 0, dates, payoff, ql.EuropeanExercise(dates[-1])
    )
    return option, ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(share(100, 0.04, 0, 0.3))


def swing():
    exercise = ql.SwingExercise([after(years) for years in np.arange(1, 9) / 9])
    option = ql.VanillaSwingOption(ql.VanillaForwardPayoff(ql.Option.Put, 100), exercise, 0, 3)
    return option, ql.FdSimpleBSSwingEngine(share(100, 0.08, 0, 0.3), 800, 400)


def report(name, equation, runs):
    values, seconds = [], []
    for option, engine in runs:
        option.setPricingEngine(engine)
        started = time.perf_counter()
        values.append(option.NPV())
        seconds.append(time.perf_counter() - started)
    value, took = statistics.median(values), statistics.median(seconds)
    print(f"{name}: {value:.5f}, {value / equation.reference_y0 - 1:+.1e} in {took:.2g} s")


if __name__ == "__main__":
    report("American put", AmericanPut(), [american_put()])
    report("Heston American put", stopping.heston_put(), [heston_put()])
    report("call, out at 95", stopping.call_with_rebate(95), [call_out_at_95()])
    report("max-call, d = 2, finite differences", stopping.max_call(2), [max_call(2)])
    for d in (2, 5, 10):
        report(f"max-call, d = {d}", stopping.max_call(d), [max_call(d, s) for s in (1, 2, 3)])
    report("merton_put", jumps_and_events.merton_put(), [merton_put(False)])
    report("merton_american", jumps_and_events.merton_american(), [merton_put(True)])
    for make in (cash_dividends, monthly_average, swing):
        report(make.__name__, jumps_and_events.SAMPLES[make.__name__](), [make()])
